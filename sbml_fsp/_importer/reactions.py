"""From reactions to jump channels."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from .._errors import unknown_name
from .._network.binding import LARGEST_COUNT, is_whole
from .._network.formulas.expressions import ONE, ZERO, Expr, Op, apply, count, number, parameter
from .._network.network import Channel
from .algebra import is_readable, split_any_difference, split_law, with_falling_factorials
from .elements import Elements, Reaction
from .probing import Probe
from .report import Report, listed
from .symbols import Symbols

READINGS = ("split", "net", "forward")


@dataclass
class ChannelMaker:
    """A channel is one direction of a reaction: a change of the counts, and its propensity."""

    elements: Elements
    symbols: Symbols
    probe: Probe
    is_constant: Callable[[Expr], bool]
    is_drawn: Callable[[Expr], bool]
    system_size: float
    factors_convert_units: bool
    combinatorial: bool
    report: Report

    def channels(self, chosen: Mapping[str, str]) -> list[Channel]:
        reactions = self.elements.reactions
        for name in chosen.keys() - {reaction.id for reaction in reactions}:
            raise ValueError(unknown_name("reaction", name, (r.id for r in reactions), self.elements.labels))
        laws = [self.symbols.now(reaction.law) for reaction in reactions]
        signs = zip(
            self.probe.can_be_negative(laws), self.probe.can_be_negative(laws, any_parameters=True), strict=True
        )
        channels: list[Channel] = []
        read_as: dict[str, list[str]] = {reading: [] for reading in READINGS}
        for reaction, law, (is_signed, may_reverse) in zip(reactions, laws, signs, strict=True):
            reading = chosen.get(reaction.id, "split" if reaction.reversible else "forward")
            # V*(1 - P/(K + P)) looks like a difference, but no choice of V and K makes it run backwards.
            two_way = reading == "split" and (is_signed or may_reverse or reaction.id in chosen)
            parts = self._split(reaction, law, forced=reaction.id in chosen) if two_way and is_readable(law) else None
            if reading == "split" and parts is None:
                reading = "net" if is_signed else "forward"
            if reaction.reversible or reaction.id in chosen:
                read_as[reading].append(reaction.id)
            channels += self._channels(reaction, law, reading, parts)
        self._explain(read_as, chosen)
        return channels

    def _channels(self, reaction: Reaction, law: Expr, reading: str, parts: tuple[Expr, Expr] | None) -> list[Channel]:
        change, scale = self._change(reaction)
        if self.combinatorial and not is_readable(law):
            self.report.unsupported(
                f"The law of {reaction.id} is too large for combinatorial=True. Write its falling factorials out."
            )
            return []
        if parts and self.combinatorial:
            parts = (
                self._count_pairs(reaction, parts[0], reaction.reactants),
                self._count_pairs(reaction, parts[1], reaction.products),
            )
        elif self.combinatorial:
            law = self._count_pairs(reaction, law, reaction.reactants)
        if reading == "forward":
            return [Channel(reaction.id, change, scale * law)]
        forward, backward = parts or (apply(Op.MAX, law, ZERO), apply(Op.MAX, -law, ZERO))
        return [
            Channel(f"{reaction.id}:forward", change, scale * forward),
            Channel(f"{reaction.id}:backward", {species: -step for species, step in change.items()}, scale * backward),
        ]

    def _net(self, reaction: Reaction) -> dict[str, Expr]:
        sides = reaction.reactants, reaction.products
        return {
            name: self.symbols.now(sides[1].get(name, ZERO) - sides[0].get(name, ZERO)) for name in sides[0] | sides[1]
        }

    def _change(self, reaction: Reaction) -> tuple[dict[str, Expr], Expr]:
        """What one jump does to the counts, and the number of jumps in one unit of the reaction's extent."""
        net = {name: step for name, step in self._net(reaction).items() if name in self.symbols.counted}
        factors = {name: self.symbols.now(self.elements.species[name].conversion_factor) for name in net}
        change, scale = {name: step * factors[name] for name, step in net.items()}, number(self.system_size)
        varying = [name for name, step in change.items() if not (self.is_constant(step) or self.is_drawn(step))]
        if varying:
            self.report.unsupported(
                f"Reaction {reaction.id} has a stoichiometry for {listed(varying)} that changes with time or with "
                "the counts. Write one reaction for each value that it takes."
            )
            return {}, scale
        shared = set(factors.values())
        if len(shared) == 1 and shared != {ONE} and (self.factors_convert_units or self._fractions(change)):
            self.report.note(f"The conversion factor multiplies the rate of {reaction.id}, not its jumps.")
            change, scale = net, scale * shared.pop()
        elif shared - {ONE}:
            self.report.note(f"Conversion factors multiply the jumps of {reaction.id}.")
        if fractions := self._fractions(change):
            self.report.unsupported(
                f"Reaction {reaction.id} has a fractional stoichiometry ({listed(fractions)}), but molecules come "
                "whole. Multiply its stoichiometries by a number that makes them integers, and divide its law by it."
            )
        return change, scale

    def _fractions(self, change: Mapping[str, Expr]) -> list[str]:
        steps = {
            name: self.probe.value(step) for name, step in change.items() if not math.isnan(self.probe.value(step))
        }
        return [
            f"{step:g} {name}" for name, step in steps.items() if not (abs(step) < LARGEST_COUNT and is_whole(step))
        ]

    def _split(self, reaction: Reaction, law: Expr, forced: bool) -> tuple[Expr, Expr] | None:
        net = {name: 0.0 if step.uses_counts else self.probe.value(step) for name, step in self._net(reaction).items()}
        consumed, produced = (
            frozenset(
                node
                for name, step in net.items()
                if step * sign > 0
                for node in (self.symbols.now(parameter(name)), count(name))
            )
            for sign in (-1, 1)
        )
        has_products = any(step > 0 and name in self.symbols.counted for name, step in net.items())
        parts = split_law(law, consumed, produced, has_products) or (split_any_difference(law) if forced else None)
        if forced and parts is None:
            self.report.unsupported(
                f"The law of {reaction.id} is no difference, so it cannot be split. Choose 'net' or 'forward'."
            )
        return parts

    def _count_pairs(self, reaction: Reaction, rate: Expr, side: Mapping[str, Expr]) -> Expr:
        sizes = {name: self.symbols.now(n) for name, n in side.items() if name in self.symbols.counted}
        values = {name: self.probe.value(n) for name, n in sizes.items() if self.is_constant(n)}
        counted = with_falling_factorials(rate, {name: round(n) for name, n in values.items() if math.isfinite(n)})
        if counted is not rate:
            self.report.note(f"The mass-action powers in the law of {reaction.id} became falling factorials.")
        return counted

    def _explain(self, read_as: dict[str, list[str]], chosen: Mapping[str, str]) -> None:
        everything = len(self.elements.reactions)
        if read_as["split"]:
            self.report.note(f"Split into a forward and a backward channel: {listed(read_as['split'], everything)}.")
        if read_as["forward"]:
            self.report.note(f"Flagged as reversible, but read as one-way: {listed(read_as['forward'], everything)}.")
        if asked := [name for name in read_as["net"] if name in chosen]:
            self.report.note(
                f"Fired on the net rate, in the direction of its sign, as asked: {listed(asked, everything)}."
            )
        if unasked := [name for name in read_as["net"] if name not in chosen]:
            self.report.warn(
                f"The reversible law of {listed(unasked, everything)} cannot be split into a forward and a backward "
                "part. It fires on its net rate, in the direction of its sign, so noise is understated. Write it as "
                f"two reactions, or choose with reversible={{'{unasked[0]}': 'split' | 'net' | 'forward'}}."
            )
