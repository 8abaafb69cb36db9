"""Maximum flow along paths in two forests, which grow from the excesses and from the deficits.

The trees are mended after each path, not grown anew. That is quick where paths are short, as in
pictures, but has no polynomial bound. So the search has a budget, and may leave a flow unfinished.

Boykov and Kolmogorov, "An experimental comparison of min-cut/max-flow algorithms for energy
minimization in vision", 2004.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.flows.edges import Arcs
from jaxshape.kernels.xla.loops import Workspace, native, pick, read

# What stands for the parent of a node that has none.
ROOT = -1
ORPHAN = -2
FAR = 2**30
# The budget, in steps along an arc, starts at one for each arc and grows as roots are used up.
# Only so much can be saved, so that a quick start does not pay for a slow end.
STEPS_PER_ROOT = 150
MAX_SAVED_PER_ARC = 2
MAX_SAVED = 2**29


class Augmented(NamedTuple):
    room: Array
    excess: Array
    is_maximal: Array
    is_reached: Array  # from an excess, if the flow is maximal


class _Progress(NamedTuple):
    credit: Array  # what is left of the budget
    paths: Array
    end: Array  # of the queue
    orphans: Array


def augment(arcs: Arcs, excess: Array) -> Augmented:
    """Move excess to deficits, until no path is left or the budget is spent."""
    # A kernel must use every large argument, and this one has no need of the openings.
    return _augment(arcs._replace(openings=jnp.zeros(1, jnp.int8)), excess)


@native
def _augment(arcs: Arcs, excess: Array) -> Augmented:
    work = Workspace()
    forests = _Forests(work, arcs, excess)
    zero = jnp.int32(0)
    end = work.fold(0, excess.size, forests.make_root, zero)
    credit = jnp.minimum(read(arcs.first, excess.size), MAX_SAVED // MAX_SAVED_PER_ARC)

    def take_turn(state: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
        front, progress = state
        progress = progress._replace(
            credit=jnp.minimum(progress.credit, MAX_SAVED_PER_ARC * credit)
        )
        return forests.after(front), forests.grow(forests.queue[front], progress)

    _, progress = work.while_loop(
        lambda state: (state[0] != state[1].end) & (state[1].credit >= 0),
        take_turn,
        (zero, _Progress(credit, zero, end, zero)),
    )
    return Augmented(
        forests.room.array, forests.excess.array, progress.credit >= 0, forests.side.array > 0
    )


class _Forests:
    """A node's `side` is 1 in a tree of an excess, −1 in a tree of a deficit, and 0 if free."""

    def __init__(self, work: Workspace, arcs: Arcs, excess: Array) -> None:
        self.work = work
        self.arcs = arcs
        self.size = excess.size
        self.room = work.buffer(arcs.room)
        self.excess = work.buffer(excess)
        self.side = work.full(self.size, 0, jnp.int8)
        self.parent = work.full(self.size, ROOT)
        # The arc that carries flow between a node and its parent.
        self.link = work.full(self.size, 0)
        # A node's depth in its tree was right after the path that `checked` counts.
        self.depth = work.full(self.size, 0)
        self.checked = work.full(self.size, 0)
        # A ring of the nodes that may have somewhere to grow.
        self.queue = work.full(self.size + 1, 0)
        self.is_queued = work.full(self.size, 0, jnp.int8)
        self.orphans = work.full(self.size + 1, 0)

    def arcs_of(self, node: Array) -> tuple[Array, Array]:
        return read(self.arcs.first, node), read(self.arcs.first, node + 1)

    def along(self, arc: Array, side: Array) -> Array:
        """The way that flow takes on an arc from a parent to its child."""
        return jnp.where(side > 0, arc, read(self.arcs.reverse, arc))

    def after(self, place: Array) -> Array:
        return jnp.where(place < self.size, place + 1, 0)

    def make_root(self, node: Array, end: Array) -> Array:
        excess = self.excess[node]
        side = (excess > 0).astype(jnp.int8) - (excess < 0).astype(jnp.int8)
        self.side[node] = side
        return self.enqueue(node, end, side != 0)

    def enqueue(self, node: Array, end: Array, is_wanted: Array) -> Array:
        was_queued = self.is_queued[node]
        self.queue[end] = node
        self.is_queued[node] = was_queued | is_wanted.astype(jnp.int8)
        return jnp.where(is_wanted & (was_queued == 0), self.after(end), end)

    def set_parent(self, node: Array, parent: Array, count: Array, is_orphan: Array) -> Array:
        """Keep `parent`, or else add the node to the `count` orphans."""
        self.parent[node] = jnp.where(is_orphan, ORPHAN, parent)
        self.orphans[count] = node
        return count + is_orphan.astype(jnp.int32)

    def grow(self, node: Array, progress: _Progress) -> _Progress:
        """Take in the free neighbours of `node`, and fill its paths to the other forest."""
        self.is_queued[node] = jnp.int8(0)
        side = self.side[node]
        first, stop = self.arcs_of(node)

        def next_exit(arc: Array) -> Array:
            def is_inside(arc: Array) -> Array:
                return (arc < stop) & (self.side[read(self.arcs.target, arc)] == side)

            return self.work.while_loop(is_inside, lambda arc: arc + 1, arc)

        def cross(state: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
            arc, progress = state
            other = read(self.arcs.target, arc)
            link = self.along(arc, side)
            has_room = self.room[link] > 0
            is_free = self.side[other] == 0

            def take_in(end: Array) -> Array:
                self.side[other] = side
                self.parent[other] = node
                self.link[other] = link
                self.depth[other] = self.depth[node] + 1
                self.checked[other] = self.checked[node]
                return self.enqueue(other, end, jnp.bool(True))

            def fill_path(progress: _Progress) -> _Progress:
                progress = self.fill(link, *pick(side > 0, (node, other), (other, node)), progress)
                return self.work.while_loop(lambda now: now.orphans > 0, self.adopt, progress)

            is_bridge = has_room & ~is_free
            end = self.work.when(has_room & is_free, take_in, progress.end)
            progress = self.work.when(is_bridge, fill_path, progress._replace(end=end))
            # A bridge may have room for another path.
            arc = jnp.where(is_bridge, arc, arc + 1)
            goes_on = (self.side[node] == side) & (progress.credit >= 0)
            return next_exit(jnp.where(goes_on, arc, stop)), progress

        start = next_exit(jnp.where(side == 0, stop, first)), progress
        return self.work.while_loop(lambda state: state[0] < stop, cross, start)[1]

    def fill(self, bridge: Array, tail: Array, head: Array, progress: _Progress) -> _Progress:
        """Send all that fits from the root of `tail` to that of `head`.

        That empties a root or fills an arc exactly, so no comparison needs a tolerance.
        """

        def has_parent(state: tuple[Array, ...]) -> Array:
            return self.parent[state[0]] >= 0

        def narrow(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            node, amount, credit = state
            room = self.room[self.link[node]]
            return self.parent[node], jnp.where(room < amount, room, amount), credit - 1

        def send(arc: Array) -> Array:
            left = self.room[arc] - amount
            self.room[arc] = left
            self.room[read(self.arcs.reverse, arc)] += amount
            return left

        def send_on(state: tuple[Array, Array]) -> tuple[Array, Array]:
            node, orphans = state
            parent = self.parent[node]
            return parent, self.set_parent(node, parent, orphans, send(self.link[node]) <= 0)

        amount = self.room[bridge]
        credit = progress.credit - 1
        orphans = progress.orphans
        for node in tail, head:
            root, amount, credit = self.work.while_loop(has_parent, narrow, (node, amount, credit))
            amount = jnp.minimum(amount, jnp.abs(self.excess[root]))
        send(bridge)
        for node, sign in (tail, 1), (head, -1):
            root, orphans = self.work.while_loop(has_parent, send_on, (node, orphans))
            left = self.excess[root] - sign * amount
            self.excess[root] = left
            orphans = self.set_parent(root, jnp.int32(ROOT), orphans, left == 0)
            credit = jnp.where((left == 0) & (credit < MAX_SAVED), credit + STEPS_PER_ROOT, credit)
        return _Progress(credit, progress.paths + 1, progress.end, orphans)

    def measure(self, start: Array, now: Array) -> tuple[Array, Array]:
        """The depth of a node, or `FAR` below an orphan, and the steps taken to find it."""

        def is_unchecked(state: tuple[Array, Array]) -> Array:
            return (self.parent[state[0]] >= 0) & (self.checked[state[0]] != now)

        top, steps = self.work.while_loop(
            is_unchecked, lambda state: (self.parent[state[0]], state[1] + 1), (start, jnp.int32(0))
        )
        is_rooted = self.parent[top] != ORPHAN
        depth = self.depth[top] + steps

        def record(step: Array, node: Array) -> Array:
            self.depth[node] = depth - step
            self.checked[node] = now
            return self.parent[node]

        self.work.fold(0, jnp.where(is_rooted, steps, 0), record, start)
        return jnp.where(is_rooted, depth, FAR), steps

    def adopt(self, progress: _Progress) -> _Progress:
        """Give the last orphan the shallowest parent in its forest, or else set it free."""
        credit, now, end, count = progress
        node = self.orphans[count - 1]
        side = self.side[node]
        first, stop = self.arcs_of(node)

        def could_be_parent(arc: Array) -> tuple[Array, Array, Array]:
            other = read(self.arcs.target, arc)
            is_same_side = self.side[other] == side
            return other, is_same_side, is_same_side & (self.room[self.along(arc, -side)] > 0)

        def compare(arc: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            least, best, credit = state
            other, _, is_candidate = could_be_parent(arc)
            # The orphan itself stands for a neighbour that is no candidate.
            depth, steps = self.measure(jnp.where(is_candidate, other, node), now)
            return jnp.minimum(depth, least), jnp.where(depth < least, arc, best), credit - steps

        def release(arc: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            other, is_same_side, is_candidate = could_be_parent(arc)
            parent = self.parent[other]
            count = self.set_parent(other, parent, state[1], is_same_side & (parent == node))
            return self.enqueue(other, state[0], is_candidate), count

        # With the budget spent, the orphans that are left no longer matter.
        stop = jnp.where(credit < 0, first, stop)
        start = jnp.int32(FAR), first, credit - (stop - first)
        depth, arc, credit = self.work.fold(first, stop, compare, start)
        is_adopted = depth < FAR
        end, count = self.work.fold(
            jnp.where(is_adopted, stop, first), stop, release, (end, count - 1)
        )
        self.side[node] = jnp.where(is_adopted, side, 0)
        self.parent[node] = jnp.where(is_adopted, read(self.arcs.target, arc), ORPHAN)
        self.link[node] = self.along(arc, -side)
        self.depth[node] = depth + 1
        self.checked[node] = now
        return _Progress(credit, now, end, count)
