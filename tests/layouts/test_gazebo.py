"""What the SDF specification says about where a collision is, and whether it exists."""

import math

import numpy as np
import pytest

from dacbf_gym import InputError
from dacbf_gym.layouts.gazebo import parse_world

POST = "<geometry><cylinder><radius>0.2</radius><length>4</length></cylinder></geometry>"
HERE = [[2, 1, 0.2]]


def pose(x, y, roll=0, attributes=""):
    return f"<pose {attributes}>{x} {y} 0 {roll} 0 0</pose>"


def model(inside="", collision=POST, name="post", link="", attributes="", at=None):
    body = f"<link name='l'>{link}<collision name='c'>{collision}</collision></link>"
    return f"<model name='{name}' {attributes}>{at or pose(2, 1)}{inside}{body}</model>"


def world(*parts, version="1.12"):
    spaces = "xmlns:my='urn:mine' xmlns:xacro='http://www.ros.org/wiki/xacro'"
    return f"<sdf version='{version}' {spaces}><world name='w'>{''.join(parts)}</world></sdf>"


def state(inside, name="w"):
    return f"<state world_name='{name}'>{inside}</state>"


def saved(inside):
    return state(f"<model_state name='post'>{inside}</model_state>")


def link_state(inside):
    return f"<link_state name='l'>{inside}</link_state>"


def contact(**values):
    inside = "".join(f"<{key}>{value}</{key}>" for key, value in values.items())
    return f"{POST}<surface><contact>{inside}</contact></surface>"


def joint_state(inside):
    return f"<joint_state name='j'>{inside}</joint_state>"


TURNED = joint_state("<axis_state><position>1</position></axis_state>")
ROLLING = link_state("<linear_velocity>0.4 0 0</linear_velocity>")
HONOURED = {
    "model_state": ([model(), saved(pose(6, 3))], [[6, 3, 0.2]]),
    "link_state": ([model(), saved(pose(6, 3) + link_state(pose(7, 4)))], [[7, 4, 0.2]]),
    "nested state": (
        [model(model(name="in")), saved(f"<model_state name='in'>{pose(9, 9)}</model_state>")],
        [*HERE, [9, 9, 0.2]],
    ),
    "deletion": ([model(), model(name="b"), state("<deletions><name>b</name></deletions>")], HERE),
    "insertion": ([state(f"<insertions>{model()}</insertions>")], HERE),
    "empty geometry": ([model(collision="<geometry><empty/></geometry>")], []),
    "a geometry saved as empty": ([model(collision="<geometry/>")], []),
    "placeholders": (
        [
            model("<plugin name='__default__' filename='__default__'/>"),
            model(name="b", collision="<geometry><mesh><uri>__default__</uri></mesh></geometry>"),
            "<include><uri>__default__</uri></include>",
            state("<deletions><name>__default__</name></deletions>", "__default__"),
        ],
        HERE,
    ),
    "a model in a comment": ([model(), f"<!-- gz sim --verbose {model(name='b')} --->"], HERE),
    "a comment's start in CDATA": (["<a><![CDATA[<!--]]></a>", model(), "<!-- -->"], HERE),
    "undeclared prefixes": ([model(link="<gz:pose a:b=''>5 5 0 0 0 0</gz:pose><gz::c/>")], HERE),
    "ampersands": ([model(name="R&D&nbsp;")], HERE),
    "no bits": ([model(collision=contact(collide_bitmask="0x00"))], []),
    "some bits": ([model(collision=contact(collide_bitmask="0x02"))], HERE),
    "a category": ([model(collision=contact(collide_bitmask=0, category_bitmask=1))], HERE),
    "custom elements": ([model(link="<my:pose>5 5 0 0 0 0</my:pose>"), "<my:actor/>"], HERE),
    "default frames by name": (
        [
            model(
                at=pose(2, 1, 0, "relative_to='world'"),
                link=pose(1, 0, 0, "relative_to='__model__'"),
                collision=pose(0, 1, 0, "relative_to='l'") + POST,
            )
        ],
        [[3, 2, 0.2]],
    ),
    "a slight lean": ([model(at=pose(2, 1, 0.009))], [[2, 1, 0.2 + 2 * math.sin(0.009)]]),
    "passive plug-in": ([model(), "<plugin name='p' filename='gz-sim-physics-system'/>"], HERE),
    "sensor plug-in": ([model(link="<sensor><plugin filename='x.so'/></sensor>")], HERE),
    "joint with its links": ([model(), saved(TURNED + link_state(pose(7, 4)))], [[7, 4, 0.2]]),
    "jitter": ([model(), saved(link_state("<velocity>0.004 0 -3 0 0.01 0</velocity>"))], HERE),
    "static": ([model("<static>true</static>"), saved(ROLLING)], HERE),
}
REFUSED = [
    ([model("<plugin name='patrol' filename='libpatrol.so'/>")], "'post'.*<plugin> 'patrol'"),
    ([model("<plugin name='__default__' filename='libpatrol.so'/>")], "libpatrol"),
    ([model(), "<plugin name='spawner' filename='libs.so'/>"], "<plugin> 'spawner'"),
    ([model(attributes="placement_frame='l'")], "placement_frame 'l'"),
    ([model(), saved(TURNED)], "position of joint 'j'"),
    ([model(), state(joint_state("<angle axis='0'>1</angle>"))], "position of joint 'j'"),
    ([model(f"<model_state>{TURNED}</model_state>")], "position of joint 'j'"),
    ([model(f"<model_state>{pose(1, 1)}</model_state>")], "own <model_state>"),
    ([model(), saved(joint_state("<axis_state><velocity>1</velocity></axis_state>"))], "velocity"),
    ([model("<joint><axis><initial_position>1</initial_position></axis></joint>")], "initial_pos"),
    ([model(), saved(ROLLING)], "velocity of link 'l'"),
    ([model(), saved(link_state("<velocity>0 0 0 0 0 2</velocity>"))], "velocity of link 'l'"),
    ([model(), saved("<scale>2 2 1</scale>")], "<scale>"),
    ([model(), saved(link_state(pose(1, 0, 0, "relative_to='__model__'")))], "'__model__'"),
    ([model(), state(""), state("")], "2 <state>s"),
    ([model(), state("", "other")], "world_name 'other'"),
    ([model(), state("<model_state name='post::in'/>")], "'post::in'"),
    ([model(), state("<deletions><name>post::in</name></deletions>")], "'post::in'"),
    ([state("<insertions><actor name='a'/></insertions>")], "<actor> 'a'"),
    ([model(), model()], "two <model>s are named 'post'"),
    ([model(), "<gravity>1 0 -9</gravity>"], "<gravity>"),
    ([model(collision=contact(collide_without_contact="true"))], "collide_without_contact"),
    ([model(collision=contact(collide_bitmask="all"))], "bitmask"),
    ([model(collision=POST + POST)], "one shape"),
    ([model(collision="<geometry><cone/></geometry>")], "<cone>"),
    ([model(link="<origin pose='1 0 0 0 0 0'/>")], "<origin>"),
    ([model(at=pose(2, 1, 0, "rotation_format='quat_wxyz'"))], "rotation_format"),
    ([f"<include><uri>model://ground_plane</uri>{pose(0, 0, 1.57)}</include>"], "tilted floor"),
    (["<xacro:post x='1'/>"], "run xacro"),
]


@pytest.mark.parametrize("name", HONOURED)
def test_honoured(name):
    parts, expected = HONOURED[name]
    assert np.array(parse_world(world(*parts))[0]) == pytest.approx(np.array(expected))


@pytest.mark.parametrize(("parts", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_refused_by_name(parts, message):
    with pytest.raises(InputError, match=message):
        parse_world(world(*parts))


def test_what_comes_before_the_root(tmp_path):
    (tmp_path / "a.dtd").write_text("this would be an error, if it were read")
    doctype = f"<!DOCTYPE sdf SYSTEM '{tmp_path / 'a.dtd'}'>"
    assert parse_world(f"<!-- a -->\n<?xml version='1.0'?>{doctype}{world(model())}")[0] == HERE
    for entity in ("a 'aa'", "% a 'aa'", f"a SYSTEM '{tmp_path / 'a.dtd'}'"):
        with pytest.raises(InputError, match="entity declarations are refused"):
            parse_world(f"<!-- -- --><!DOCTYPE sdf [<!ENTITY {entity}>]>{world('&a;')}")
    with pytest.raises(InputError, match="line 4: mismatched tag"):
        parse_world("<!--\n--\n-->\n<sdf></world>")


def test_the_file_as_a_whole():
    assert (
        parse_world(world(model(), version="1.9").replace("<sdf", "<sdf xmlns='urn:a'"))[0] == HERE
    )
    with pytest.raises(InputError, match=r"'1\.13' is newer"):
        parse_world(world(model(), version="1.13"))
    with pytest.raises(InputError, match="'post' is outside the <world>"):
        parse_world(world().replace("</sdf>", f"{model()}</sdf>"))
