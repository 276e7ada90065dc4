# All that has been learned about d.
std_msgs/Header header
string fingerprint  # of the problem's model: cost and horizon do not count
uint64 version      # rises with every change
uint64 samples      # learned from
uint64 dropped      # started outside the limits
string refutation   # empty, or how the data contradicts the problem file
BlockEnvelope[] blocks
