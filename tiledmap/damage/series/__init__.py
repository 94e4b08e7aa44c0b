"""Time series: the cliques reach through time, so that other dates help to restore each one."""
