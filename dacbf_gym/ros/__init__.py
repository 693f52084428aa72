"""`dacbf ros`: the filter as a ROS 2 node. Only `node.py` needs ROS."""
