"""Our studies of the filters. They read the workflow's results, and are no part of the installed package."""
