"""Maximum flow within one part of a graph, by push–relabel (Goldberg and Tarjan, 1988)."""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.flows.edges import INWARD, OUTWARD, Arcs, openings_of
from jaxshape.kernels.xla.loops import Workspace, read

# Rounds alternate in direction, which is fastest. Past this many more than the part has nodes
# they keep one direction, in which distances only grow and so the rounds must end.
SPARE_ROUNDS = 64
EXTRA_ARCS_PER_NODE = 3

Count = TypeVar("Count", int, Array)


class _Discharge(NamedTuple):
    arc: Array
    left: Array
    sent: Array
    nearest: Array  # the least distance among the neighbours that still have room
    end: Array  # of the queue


class ResidualGraph:
    """Moves excess to deficits among the nodes in `queue`, until a minimum cut parts them.

    A round searches breadth first from all nodes of one sign, then sweeps the other sign towards
    them. A node that the search misses is on its side of the cut for good, and drops out. Pushes
    empty a node or fill an arc exactly, so no comparison needs a tolerance.
    """

    def __init__(self, work: Workspace, arcs: Arcs, excess: Array, outflow: Array) -> None:
        self.work = work
        self.arcs = arcs
        self.room = work.buffer(arcs.room)
        self.openings = work.buffer(arcs.openings)
        self.excess = work.buffer(excess)
        self.outflow = work.buffer(outflow)
        self.queue = work.full(_turns(excess.size) + 1, 0)
        # The distance of a node from the seeds, or the negative stamp of the round that missed it.
        self.place = work.full(excess.size, -1)

    def arcs_of(self, node: Array) -> tuple[Array, Array]:
        return read(self.arcs.first, node), read(self.arcs.first, node + 1)

    def is_above(self, node: Array) -> Array:
        """Whether the last round that missed `node` searched from the deficits."""
        return self.place[node] & 1

    def find_cut(self, count: Array, clock: Array) -> Array:
        """Cut the first `count` nodes of the queue. `clock` counts rounds over all calls."""
        patience = count + SPARE_ROUNDS

        def play_round(state: tuple[Array, Array]) -> tuple[Array, Array]:
            now, count = state
            from_deficits = ((now - clock) & 1 == 0) | (now - clock > patience)
            count = self.search(count, from_deficits, now)
            self.sweep(count, from_deficits)
            return now + 1, count

        return self.work.while_loop(lambda state: state[1] > 0, play_round, (clock, count))[0]

    def search(self, count: Array, from_deficits: Array, now: Array) -> Array:
        """Reorder the queue by distance from the seeds, and return how many nodes were reached."""
        unseen = -4 - 2 * now + from_deficits.astype(jnp.int32)
        sign = self._sign(from_deficits)
        direction = jnp.where(from_deficits, INWARD, OUTWARD).astype(jnp.int8)

        def seed(index: Array, reached: Array) -> Array:
            node = self.queue[index]
            is_seed = sign * self.excess[node] < 0
            self.queue[reached] = node
            self.place[node] = _choose(is_seed, jnp.int32(0), unseen)
            return reached + is_seed.astype(jnp.int32)

        def expand(state: tuple[Array, Array]) -> tuple[Array, Array]:
            index, reached = state
            node = self.queue[index]
            farther = self.place[node] + 1

            def follow(arc: Array, reached: Array) -> Array:
                other = read(self.arcs.target, arc)
                place = self.place[other]
                is_new = (place == unseen) & (self.openings[arc] & direction != 0)
                self.queue[reached] = other
                self.place[other] = _choose(is_new, farther, place)
                return reached + is_new.astype(jnp.int32)

            return index + 1, self.work.fold(*self.arcs_of(node), follow, reached)

        seeds = self.work.fold(0, count, seed, jnp.int32(0))
        return self.work.while_loop(
            lambda state: (state[0] < state[1]) & (state[1] < count), expand, (jnp.int32(0), seeds)
        )[1]

    def sweep(self, count: Array, from_deficits: Array) -> None:
        """From the farthest node in, pass all that fits to nearer neighbours.

        A node that is blocked moves farther out, as in push–relabel, and joins the end of the
        queue for another turn. So does whatever it then passes its excess to.
        """
        sign = self._sign(from_deficits)
        last = _turns(count)

        def is_idle(turn: Array) -> Array:
            return (turn < count - 1) & (sign * self.excess[self.queue[count - 1 - turn]] <= 0)

        def discharge(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            turn, end, scanned = state
            turn = self.work.while_loop(is_idle, lambda turn: turn + 1, turn)
            node = self.queue[jnp.where(turn < count, count - 1 - turn, turn)]
            distance = self.place[node].astype(jnp.uint32)

            def enqueue(node: Array, end: Array, is_wanted: Array) -> Array:
                self.queue[end] = node
                return end + (is_wanted & (end < last)).astype(jnp.int32)

            def push(state: _Discharge) -> _Discharge:
                arc = state.arc
                other = read(self.arcs.target, arc)
                reverse = read(self.arcs.reverse, arc)
                along = jnp.where(from_deficits, arc, reverse)
                room = self.room[along]
                place = self.place[other].astype(jnp.uint32)
                is_nearer = (place < distance).astype(room.dtype)
                amount = jnp.where(state.left < room, state.left, room) * is_nearer
                against = arc + reverse - along
                room_along = room - amount
                room_against = self.room[against] + amount
                self.room[along] = room_along
                self.room[against] = room_against
                self.openings[along], self.openings[against] = openings_of(room_along, room_against)
                held = sign * self.excess[other]
                self.excess[other] = sign * (held + amount)
                self.outflow[other] -= sign * amount
                is_activated = (turn >= count) & (held <= 0) & (held + amount > 0)
                way_out = place | -(room == amount).astype(jnp.uint32)
                return _Discharge(
                    arc + 1,
                    state.left - amount,
                    state.sent + amount,
                    jnp.minimum(state.nearest, way_out),
                    enqueue(other, state.end, is_activated),
                )

            first, stop = self.arcs_of(node)
            far = count.astype(jnp.uint32)
            done = self.work.while_loop(
                lambda state: (state.left > 0) & (state.arc < stop),
                push,
                _Discharge(first, sign * self.excess[node], jnp.zeros_like(sign), far, end),
            )
            self.excess[node] = sign * done.left
            self.outflow[node] += sign * done.sent
            is_blocked = (done.left > 0) & (done.nearest < far)
            self.place[node] = jnp.where(is_blocked, done.nearest + 1, distance)
            scanned += (done.arc - first) * (turn >= count).astype(jnp.int32)
            return turn + 1, enqueue(node, done.end, is_blocked), scanned

        def goes_on(state: tuple[Array, Array, Array]) -> Array:
            turn, end, scanned = state
            # Counting turns alone would let a hub scan all its arcs once for each neighbour.
            return (turn < end) & (scanned < EXTRA_ARCS_PER_NODE * count)

        self.work.while_loop(goes_on, discharge, (jnp.int32(0), count, jnp.int32(0)))

    def _sign(self, from_deficits: Array) -> Array:
        return jnp.where(from_deficits, 1, -1).astype(self.excess.array.dtype)


def _turns(count: Count) -> Count:
    """The turns in a sweep. Beyond these, a new search gains more than stale distances do."""
    return count + count // 2


def _choose(condition: Array, if_true: Array, if_false: Array) -> Array:
    # By arithmetic: a `where` would compile to a branch that the data mispredicts.
    return if_false + (if_true - if_false) * condition.astype(jnp.int32)
