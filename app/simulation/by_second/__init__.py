"""A site simulated second by second, to test and benchmark the regulator.

Cars and batteries follow their setpoints late, and the grid meter is late and noisy. It shares no
assumption with the controller. For bills over weeks, see `by_slot`.
"""
