"""HDF5 files with a group or a data set for each step, whose steps are stacked in time."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.naming import find_axis, matches
from vsi_fenicsx.data.numbering import frame_numbers, frame_times, without_numbers
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import AXES
from vsi_fenicsx.data.variables import Variable
from vsi_fenicsx.data.views import Stacked, whole

type Variables = dict[str, Variable]


def time_attribute(item: Any, options: ReadOptions) -> float | None:
    """The time that an attribute of a group or a data set gives, if one does."""
    numbers = {
        name: float(np.ravel(value)[0])
        for name, value in item.attrs.items()
        if np.size(value) == 1 and np.asarray(value).dtype.kind in "iuf"
    }
    return numbers.get(_time_name(numbers, options) or "")


def _time_name(names: Any, options: ReadOptions) -> str | None:
    if options.time:
        return next(iter(matches(options.time, names)), None)
    # A lone T is as often a temperature or the final time.
    return find_axis("t", [name for name in names if name != "T"], "a step")


def stacked_steps(
    file: Any, variables: Variables, options: ReadOptions, path: Path, notes: list[str]
) -> Variables:
    """The variables, with each family of steps replaced by arrays over time, and their times."""
    leaves = {name.rpartition("/")[2] for name, v in variables.items() if len(v.shape) == 1}
    space = [n for wanted in options.coords or () for n in matches(wanted, leaves)]
    space = space or [name for axis in AXES if (name := find_axis(axis, leaves, str(path)))]
    families: dict[tuple[str, str], dict[str, Variables]] = defaultdict(lambda: defaultdict(dict))
    for name, variable in variables.items():
        group, _, leaf = name.rpartition("/")
        if group and (without_numbers(leaf) == leaf or _is_step(group, file, options)):
            above, _, step = group.rpartition("/")
            families[above, without_numbers(step)][group][leaf] = variable
        else:
            families[group, without_numbers(leaf)][name][""] = variable
    found = dict(variables)
    for (above, pattern), steps in families.items():
        times = [_time_of(file[key], members, options) for key, members in steps.items()]
        rank = max(len(v.shape) for members in steps.values() for v in members.values())
        timed = len(set(times) - {None}) > 1
        if len(steps) < 2 or not (rank == len(space) > 0 or (timed and not space)):
            continue
        if not timed and any(_time_name(members, options) for members in steps.values()):
            continue  # runs with times of their own
        names, prefix = [key.rpartition("/")[2] for key in steps], above and f"{above}/"
        vectors = {k: v for k, v in variables.items() if v.shape == (len(steps),)}
        listed = _time_name({k.rpartition("/")[2] for k in vectors}, options)
        if not (timed or listed) and "" in next(iter(steps.values())) and len(steps) < 4:
            continue  # more likely species, such as C1 and C2
        source = f"{path} [{prefix}{pattern}]"
        if listed and not timed:  # one array holds the times, in the order of the steps' numbers
            order = np.argsort(np.array(frame_numbers(names, source), dtype=float))
        else:
            found_times = frame_times(names, times, options.frame_interval, source, notes)
            order = np.argsort(found_times)
            _add_times(found, prefix, np.array(found_times)[order], options, source)
        for key, members in steps.items():
            for leaf in members:
                found.pop(f"{key}/{leaf}" if leaf else key, None)
        ordered = [list(steps.values())[i] for i in order]
        lone = pattern.replace("*", "").strip("_-.= ") or above.rpartition("/")[2] or "u"
        for leaf, variable in _over_time(ordered, space, source).items():
            found[prefix + (leaf or lone)] = variable
        notes.append(f"The {len(steps)} steps {prefix}{pattern} are its frames.")
    return found


def _is_step(group: str, file: Any, options: ReadOptions) -> bool:
    """Whether a group is a step, in which C1 and C2 are fields, and not a folder of steps."""
    step = group.rpartition("/")[2]
    return time_attribute(file[group], options) is not None or without_numbers(step) != step


def _time_of(item: Any, members: Mapping[str, Variable], options: ReadOptions) -> float | None:
    scalars = {k: v for k, v in members.items() if not v.shape and v.array.dtype.kind in "iuf"}
    if name := _time_name(scalars, options):
        return float(scalars[name].read())
    inner = [item[leaf] for leaf in members if leaf]
    times = (time_attribute(each, options) for each in (item, *inner))
    return next((time for time in times if time is not None), None)


def _add_times(
    found: Variables, prefix: str, times: Any, options: ReadOptions, source: str
) -> None:
    """Put them in place of any that the file lists, which those of other fields must equal."""
    name = options.time or "t"
    for key, other in found.items():
        if key == prefix + name and other.dims == ("t",) and not np.array_equal(other.array, times):
            raise InputError(f"{source} and other fields are stored at different times. Split it.")
    found[prefix + name] = Variable(times, ("t",))


def _over_time(steps: list[Variables], space: list[str], source: str) -> Variables:
    stacks = {}
    for leaf, first in steps[0].items():
        if not first.shape:
            continue
        arrays = [step[leaf].array if leaf in step else None for step in steps]
        if any(array is None or array.shape != first.array.shape for array in arrays):
            raise InputError(
                f"{source}: {leaf or 'the array'} is not in every step with one shape. Write all "
                "steps alike."
            )
        if leaf in space:
            if any(not np.array_equal(whole(array), whole(arrays[0])) for array in arrays):
                raise InputError(f"{source}: {leaf} changes between steps. Give it as a table.")
            stacks[leaf] = first
            continue
        shape = (len(steps), *first.array.shape)
        dims = ("t", *(first.dims or [""] * len(first.array.shape)))
        stacks[leaf] = Variable(
            Stacked(shape, first.array.dtype, arrays.__getitem__), dims, first.unit
        )
    return stacks
