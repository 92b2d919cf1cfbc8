"""The proving ground: random problems, most with a wrong model, on which the smoothers are judged."""
