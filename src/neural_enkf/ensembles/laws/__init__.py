"""The laws that an analysis keeps: signs, bounds, walls, beds, identities, orderings and totals.

A law is either declared, by the user or a built-in flow, or found, which means guessed from what all
members obey. A found law is only a proposal: `sensors.contradictions` drops one that the readings rule out.
"""
