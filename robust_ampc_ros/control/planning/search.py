"""Finds the best certified plan under one loop."""

from functools import cached_property, partial

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.control.certificate import Response
from robust_ampc_ros.control.estimate import Estimate
from robust_ampc_ros.control.plan import Plan
from robust_ampc_ros.control.planning.corridor import WIDTHS, Corridors, Track, Widths
from robust_ampc_ros.control.planning.cost import Cost, Wish
from robust_ampc_ros.control.planning.fixed_gain import FixedGainQP
from robust_ampc_ros.control.planning.free_gain import FreeGainQP
from robust_ampc_ros.control.planning.ideal import Ideal
from robust_ampc_ros.control.planning.sheet import Sheets
from robust_ampc_ros.control.planning.situation import Situation, Turns
from robust_ampc_ros.control.prediction import Prediction
from robust_ampc_ros.control.reach import Outlook, Reach
from robust_ampc_ros.control.terminal.terminal_set import TerminalSet
from robust_ampc_ros.kernels import Vector, leaf
from robust_ampc_ros.learning.envelope import Envelope
from robust_ampc_ros.problem.loop import Loop
from robust_ampc_ros.sets.box import Box

_FIRST = 300.0  # how much more a filter minds a change of the present input than of later ones
_CHANGED = 0.01  # of a half range: where an input could have stayed, that QP changes it far less
_SHARES = (1.0, 0.5, 0.2)  # of the way to a plan that no corridor hems in
_LEAPS = 7  # late steps in corridors, from one look beyond them to the next
_STREAK = 15  # unbent plans in a row, before the reachable sets' cheaper bounds get another try
_BACK_OFF = 0.05  # of a half range, the most that a best effort keeps from a limit for noise


class Search:
    """The QPs for one loop, prepared once.

    Attributes:
        unbent: The latest plan that ignored the limits, and was certified in a corridor.
    """

    def __init__(self, loop: Loop, forever: bool = True) -> None:
        self.loop, self._system, self.cost = loop, loop.system, Cost(loop)
        self.prediction, self.reach = Prediction(loop, forever), Reach(loop.system)
        self.response = Response(self.prediction)
        sheets = Sheets(self.cost, self.response)
        self.first = Ideal(sheets, self.reach)
        directions, system = self.cost.directions, loop.system
        self.anywhere = FixedGainQP(self.prediction, directions)
        if forever:
            self._at_home = FixedGainQP(
                self.prediction, directions[..., : system.horizon * system.m]
            )
            self._free = FreeGainQP(self._at_home, self.cost)
            self._corridors = Corridors(sheets)
        self.reset()

    def reset(self) -> None:
        """Forget which ways of searching have worked."""
        self._widths, self._stepped_in, self._hemmed = Widths(), False, 0
        self._leap: Array | None = None
        self._share = self._streak = 0
        self.unbent: Plan | None = None
        self._regulating, self._steering = (
            Turns(3),
            Turns(1 + len(WIDTHS) * (self._system.E.size > 0)),
        )

    @cached_property
    def filters(self) -> tuple[FixedGainQP, FixedGainQP]:
        """The QP that leaves the first input as it is, and the one that changes it least."""
        system, directions = self._system, self.cost.directions.copy()
        units = np.linalg.solve(self.cost.whitening, np.diag(system.scale[system.n :]))
        directions[..., : system.m] = directions[..., : system.m] @ units / _FIRST
        later = directions[..., system.m :]
        return FixedGainQP(self.prediction, later), FixedGainQP(self.prediction, directions)

    def go_on(self, envelope: Envelope, estimate: Estimate, wish: Wish) -> Plan | None:
        """Return the plan that follows `unbent` in the same way, if that is certified too."""
        last, self.unbent, self._streak = self.unbent, None, self._streak + 1
        if last is not None and self._streak <= _STREAK:
            track = Track(last.offsets, last.assumed, 1, is_ideal=True, is_alike=True)
            plan = self._corridors.plan(envelope, estimate, wish, track, len(WIDTHS) - 1)
            self.unbent = plan if plan.holds else None
        return self.unbent

    def regulate(self, now: Situation, terminal: TerminalSet) -> Plan | None:
        """Solve the paper's QP over M and v as far as time allows. Failing that, rest elsewhere."""
        return now.ideal if now.ideal.holds else self._regulate(now, terminal)

    @np.errstate(over="ignore", invalid="ignore")  # what is not finite fails the check
    def _regulate(self, now: Situation, terminal: TerminalSet) -> Plan | None:
        ideal, horizon = now.ideal, self._system.horizon
        if self._system.problem.method == "paper":
            from robust_ampc_ros.control.literal import solve_qp

            return solve_qp(ideal, self._at_home, self.cost)
        ways = (
            lambda: self._at_home.solve(ideal, horizon),
            lambda: self._in_corridor(now, terminal),
            lambda: self._solve(now, ideal, horizon),
        )
        if now.last and now.is_late:
            best = self._regulating.take(lambda way: ways[way](), lambda way, _: way)
            if best or now.stored:
                return best
        best = ways[0]()
        if self._free.fits(now.deadline):
            best = _cheaper(best, self._free.solve(ideal, best, now.deadline))
        for way in ways[1:]:
            if not best and now.may_go_on(False):
                best = way()
        return best

    def steer(self, now: Situation, terminal: TerminalSet) -> Plan | None:
        """Return the cheaper of the plans under the reachable sets' bounds and in a corridor.

        Away from the equilibrium, or at the edge of what is known, narrower bounds gain far more
        than a freer feedback, so M is freed only if nothing else is certified.
        """
        return now.ideal if now.ideal.holds else self._steer(now, terminal)

    @np.errstate(over="ignore", invalid="ignore")
    def _steer(self, now: Situation, terminal: TerminalSet) -> Plan | None:
        horizon, has_blocks = self._system.horizon, self._system.E.size > 0
        if now.last and now.is_late:
            self._hemmed += self._steering.is_second_best
            if self._hemmed >= _LEAPS and now.stored:  # one step proposes, and the next one tries
                self._leap, self._hemmed = self._unhemmed(now, now.last), 0
                return None
            best = self._steering.take(partial(self._steer_by, now), partial(_loss, now.wish))
            if best or now.stored:
                return best
        if has_blocks and not now.is_late and (unbent := self._around_ideal(now)):
            return unbent
        best = self._solve(now, now.ideal, horizon)
        if best and len(now.wish.first) and best.excess < 1:
            return best
        if has_blocks and now.may_go_on(bool(best)):
            best = _cheaper(best, self._in_corridor(now, terminal))
            if best and not now.is_late and (leap := self._unhemmed(now, best)) is not None:
                for share in _SHARES:
                    offsets = best.offsets + share * (leap - best.offsets)
                    plan = self._at_width(now, offsets, best, self._widths.level)
                    if (plan and plan.excess < best.excess) or now.is_late:
                        return _cheaper(best, plan)
        if best or now.stored or len(now.wish.first) or not self._free.fits(now.deadline):
            return best
        at_home = now.wish._replace(targets=self._system.equilibrium[None])
        home = self.ideal(now, now.outlook, at_home)
        return self._at_home.solve(home, horizon) or self._free.solve(home, None, now.deadline)

    def _steer_by(self, now: Situation, way: int) -> Plan | None:
        """Solve one QP: under the reachable sets' bounds, or in ever narrower corridors."""
        last, leap, self._leap = now.last, self._leap, None
        if way == 0 or last is None or (track := self._last_track(now)) is None:
            return self._solve(now, now.ideal, self._system.horizon)
        if unbent := self._around_ideal(now):
            return unbent
        if leap is not None:
            share = _SHARES[self._share % len(_SHARES)]
            offsets = np.concatenate([last.offsets[1:], last.offsets[-1:]])
            plan = self._at_width(now, offsets + share * (leap - offsets), last, way - 1)
            self._share += plan is None
            return plan
        return self._solve(now, self._corridor(now, track, way - 1), 0)

    def _unhemmed(self, now: Situation, plan: Plan) -> Array | None:
        """Return the offsets that would be best under a plan's bounds but without its regions.

        A corridor around the last plan moves only by its width at each step. One around these
        follows a new wish at once. They are no plan, and None if they gain little.
        """
        regions, bounds, nominal = plan.outlook
        ideal = self.ideal(now, Outlook(Box.everything(*regions.lower.shape), bounds, nominal))
        free = self._solve(now, ideal, 0)
        return free.offsets if free and free.excess < 0.7 * plan.excess else None

    def _at_width(self, now: Situation, offsets: Array, like: Plan, level: int) -> Plan | None:
        """Return the best plan in one corridor around `offsets`, which are near `like`'s."""
        track = Track(offsets, like.assumed, rounds=2)
        return self._solve(now, self._corridor(now, track, level), 0)

    def _last_track(self, now: Situation) -> Track | None:
        """Return the last plan, one step on, if it was made for this loop."""
        if now.last is None or now.last.response.prediction is not self.prediction:
            return None
        return Track(now.last.offsets, now.last.assumed, 1)

    def best_effort(self, now: Situation) -> Plan:
        """Return the plan that does best if d is as guessed. With no regions, it is uncertified."""
        path, box = now.path if now.effort is None else now.effort.path, self._system.box
        nowhere = Box(*Box.everything(*path.shape)[::-1])
        estimate = now.estimate._replace(doubt=np.zeros(len(now.estimate.doubt)))
        for _ in range(2 if self._system.E.size else 1):
            nominal = now.envelope.guess(box.clip(path))
            outlook = Outlook(nowhere, Box(nominal, nominal), nominal)
            ideal = self.cost.ideal(estimate.state, nominal, now.wish)
            rows = Plan.checked(self.response, estimate, ideal, outlook).verdict.rows
            spread = np.minimum(self.prediction.constant, _BACK_OFF * self.prediction.scale)
            offsets = self.anywhere.soften(ideal, rows.widen(spread - self.prediction.constant))
            now.effort = Plan.checked(self.response, estimate, offsets, outlook)
            path = now.effort.path
        assert now.effort is not None
        return now.effort

    def ideal(self, now: Situation, outlook: Outlook, wish: Wish | None = None) -> Plan:
        """Return the best plan without limits, under another outlook or for another wish."""
        wish, estimate = wish or now.wish, now.estimate
        offsets = self.cost.ideal(estimate.state, outlook.nominal, wish)
        return Plan.checked(self.response, estimate, offsets, outlook, wish.first)

    def _solve(self, now: Situation, ideal: Plan, first_stage: int) -> Plan | None:
        """Return the best plan that rests anywhere. Under 1 is the excess of an unchanged input."""
        if not len(now.wish.first):
            return self.anywhere.solve(ideal, first_stage)
        # In a late step the QP that answered last goes first, so that most need only one.
        (keeping, changing), hurried = self.filters, self._stepped_in and now.last and now.is_late
        changed = changing.solve(ideal, first_stage) if hurried else None
        near = _CHANGED * self._system.scale[self._system.n :]
        if changed is None or (np.abs(changed.input - ideal.input) <= near).all():
            if kept := keeping.solve(ideal, first_stage):
                kept.excess, self._stepped_in = kept.excess / (1 + kept.excess), False
                return kept
            changed = changed if hurried else changing.solve(ideal, first_stage)
        if changed:
            changed.excess, self._stepped_in = changed.excess + 1, True
        return changed

    def _around_ideal(self, now: Situation) -> Plan | None:
        """Return the plan that ignores the limits, if the narrowest corridor certifies it.

        A corridor around the last plan inherits its swerves. This one shrinks to a point as the
        plant comes to rest, and the bounds with it, so that no offset remains.
        """
        ideal = now.ideal
        if not _half_fits(*ideal.verdict.rows, *self.prediction.limits):
            return None
        track = Track(ideal.offsets, ideal.assumed, is_ideal=True)
        plan = self._corridor(now, track, len(WIDTHS) - 1)
        self.unbent, self._streak = plan if plan.holds else None, 0
        return self.unbent

    def _corridor(self, now: Situation, track: Track, level: int) -> Plan:
        return self._corridors.plan(now.envelope, now.estimate, now.wish, track, level)

    def _in_corridor(self, now: Situation, terminal: TerminalSet) -> Plan | None:
        if track := self._last_track(now):
            plan = self._near(now, track)
            if plan is not None or not now.may_go_on(False):
                return plan
            if now.stored:
                return self._around_best_effort(now)
        if resting := self._resting(now, terminal):
            plan = self._near(now, Track(resting.offsets, resting.assumed))
            if plan is not None or not now.may_go_on(False):
                return plan or resting
        return (self._around_best_effort(now) if now.may_go_on(False) else None) or resting

    def _resting(self, now: Situation, terminal: TerminalSet) -> Plan | None:
        """Return the terminal controller as a plan, if it is certified from here."""
        system, stages = self._system, (len(self._system.edges), 1)
        region, bounds = (Box(*(np.tile(side, stages) for side in box)) for box in terminal.site)
        offset = self.loop.offset(system.stack(terminal.state, terminal.input))
        outlook = Outlook(region, bounds, bounds.clip(now.outlook.nominal))
        offsets = np.tile(offset, (system.length + 1, 1))
        plan = Plan.checked(self.response, now.estimate, offsets, outlook)
        plan.excess = np.inf
        return plan if plan.verdict.holds else None

    def _around_best_effort(self, now: Situation) -> Plan | None:
        effort, prediction = self.best_effort(now), self.prediction
        centre = effort.verdict.rows.centre
        if not prediction.limits.widen(0.02 * prediction.scale).contains(Box(centre, centre)):
            return None  # out of reach even if d is as guessed
        # With room for the tube that the effort would have.
        ideal = self._corridor(now, Track(effort.offsets, effort.assumed), 3)
        offsets = self.anywhere.soften(ideal.offsets, ideal.verdict.rows)
        return self._near(now, Track(offsets, ideal.assumed))

    def _near(self, now: Situation, track: Track) -> Plan | None:
        """Return a certified plan in a corridor around another, of the width that costs least."""
        levels, best = self._widths.order(), None
        self._widths.level = levels[1]  # if time ends the search, the next one starts elsewhere
        for tried, level in enumerate(levels):
            if tried and (
                (best and (tried > 1 or best.excess == 0)) or not now.may_go_on(bool(best))
            ):
                break
            plan = self._solve(now, self._corridor(now, track, level), 0)
            if plan is not None and (best is None or plan.excess < best.excess):
                best, self._widths.level = plan, level
        return best


def _loss(wish: Wish, way: int, plan: Plan) -> float:
    """Return what a steered plan falls short by. Exploration needs reach more than low cost."""
    if len(wish.pull):
        return way
    return plan.excess if not len(wish.first) else max(plan.excess - 1, 0.0)


def _cheaper(first: Plan | None, second: Plan | None) -> Plan | None:
    return second if first is None or (second and second.excess < first.excess) else first


@leaf
def _half_fits(least: Vector, most: Vector, lower: Vector, upper: Vector) -> bool:
    """Does the middle half of each row's range reach within its limits?"""
    beyond = 0
    for row in range(len(least)):
        quarter = (most[row] - least[row]) / 4
        beyond += not ((lower[row] <= most[row] - quarter) & (least[row] + quarter <= upper[row]))
    return beyond == 0
