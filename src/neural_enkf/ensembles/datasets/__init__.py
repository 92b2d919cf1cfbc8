"""What a Dataset means: its axes, members, fields and time.

The modules of this package share these terms.

- A *field* is a scalar variable, or one component of a variable. Its values are (member, node).
- A *node* is a place at which a file has a value, in the file's own order.
- A *site* is a set of nodes on which fields stand, such as the cells or one kind of face.
- The *main site* is the one on which the analysis is made.
- A *point* is a node of the main site that is not solid. The methods see only points.
- A member is *sound* unless it has failed. An argument called `sound` holds the sound members' indices.
- The *table* is the user's table of sensors and readings.
"""
