# The nodes of replay.launch.py. See docs/ros.md for all parameters.
/**:
  ros__parameters:
    use_sim_time: true

/**/mpc:
  ros__parameters:
    shadow: true # inputs go to shadow/input, and the command topic gets no publisher
