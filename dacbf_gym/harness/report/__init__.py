"""What a run is shown as: tables, figures and the HTML page."""

from dacbf_gym.moved import old_names

__getattr__ = old_names(__name__)
