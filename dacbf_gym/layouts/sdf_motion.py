"""What would move an SDF world's bodies away from their poses. A layout stands still, so each of
these is refused by name."""

import re
from xml.etree.ElementTree import Element

from dacbf_gym.files.errors import InputError
from dacbf_gym.layouts.sdf_elements import numbers, saved_states

_AT_REST = 0.05
"""m/s and rad/s. A simulator saves a little jitter for bodies that rest on the floor."""

# Plug-ins that simulate, sense, publish or wait for commands, by the file names of Gazebo's own
# systems and of gazebo_ros.
_PASSIVE_PLUGIN = re.compile(
    r"(lib)?((gz-sim|ignition-gazebo)\d*-(physics|user-commands|scene-broadcaster|sensors|contact"
    r"|imu|navsat|magnetometer|altimeter|air-pressure|air-speed|forcetorque|logical-camera|label"
    r"|log|thermal|pose-publisher|joint-state-publisher|odometry-publisher|touchplugin)-system"
    r"|gazebo_ros_(state|properties|factory|init|p3d|joint_state_publisher))(\.so)?"
)


def moving_plugins(owner: Element) -> list[tuple[str, str]]:
    """The name of each plug-in that may move, add or remove a body, and words that say so."""
    plugins = ((p.get("name", ""), p.get("filename", "").strip()) for p in owner.iterfind("plugin"))
    return [
        (name or file, f"<plugin> {name!r} ({file}) may move or add bodies")
        for name, file in plugins
        if not _PASSIVE_PLUGIN.fullmatch(file)
    ]


def _exceeds(owner: Element, path: str, limit: float) -> bool:
    return any(abs(numbers(element, "0", 1)[0]) > limit for element in owner.iterfind(path))


def refuse_joint_states(state: Element | None, links_are_saved: bool = False) -> None:
    """A joint's position moves its child link, unless the links' own poses were saved with it."""
    for name, joint in saved_states(state, "joint").items():
        if _exceeds(joint, "*/velocity", _AT_REST):
            raise InputError(f"the saved <velocity> of joint {name!r} cannot be represented")
        turned = _exceeds(joint, "angle", 0.0) or _exceeds(joint, "*/position", 0.0)
        if turned and not links_are_saved:
            raise InputError(f"the saved position of joint {name!r} is not supported")


def refuse_initial_positions(owner: Element) -> None:
    """Joints of a world or a model that do not start at zero."""
    for joint in owner.iterfind("joint"):
        if _exceeds(joint, "*/initial_position", 0.0):
            name = joint.get("name")
            raise InputError(f"the <initial_position> of joint {name!r} is not supported")


def refuse_own_state(model: Element) -> None:
    """SDF 1.12 lets a model hold its own <model_state>. Only one that changes nothing passes."""
    for state in (inner for own in model.iterfind("model_state") for inner in own.iter()):
        if state.tag == "model_state":
            refuse_joint_states(state)
            refuse_velocities(state)
        elif state.tag in ("pose", "scale"):
            raise InputError(f"a <{state.tag}> in the model's own <model_state> is not supported")


def refuse_velocities(state: Element | None) -> None:
    """Links that were saved in motion. A fall straight down leaves the footprint where it is."""
    for name, link in saved_states(state, "link").items():
        x, y, _, *turns = numbers(link.find("velocity"), "0 0 0 0 0 0", 6)
        turns += numbers(link.find("angular_velocity"), "0 0 0", 3)
        along = numbers(link.find("linear_velocity"), "0 0 0", 3)[:2]
        if max(map(abs, (x, y, *along, *turns))) > _AT_REST:
            raise InputError(f"the saved velocity of link {name!r} cannot be represented")


def refuse_sideways_gravity(world: Element) -> None:
    """It would set a model that is not static sliding. Before SDF 1.6 it was under <physics>."""
    for gravity in (*world.iterfind("gravity"), *world.iterfind("physics/gravity")):
        if any(numbers(gravity, "0 0 -9.8", 3)[:2]):
            raise InputError("it is not <static>, and the world's <gravity> pulls sideways")
