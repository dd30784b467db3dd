"""A site simulated in 5-minute slots, for backtests, replays and the demo.

It is fast enough for months of sessions, and judges plans and bills. For what happens within a
slot, such as a fuse's overload, see `by_second`.
"""
