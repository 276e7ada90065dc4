# The input to hold until the next one.
std_msgs/Header header  # of the state that it answers
float64[] u             # in the order of `inputs` in the problem file
bool certified
