"""Simulated cars, chargers, meters and batteries.

`case`: the input of a backtest or replay, which is stays, prices and building load.
`by_slot`: a site in 5-minute steps, to judge plans and bills over weeks.
`by_second`: a site in 1-second steps, to judge how the regulator protects a fuse.
`ocpp`: stations that connect to a running service, for the demo and end-to-end tests.
"""
