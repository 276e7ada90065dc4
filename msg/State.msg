# A measured state, or a reference.
std_msgs/Header header
float64[] x     # in the order of `states` in the problem file
string[] names  # references only: the states that x gives, if not all of them
