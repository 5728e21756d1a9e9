"""The whole problem as one plain MILP on the unreduced network, for SciPy.

It knows starts, minimum times, storage, two scenarios, outages and the rules. Stability is held
by cuts at the worst parameters that SLSQP finds. Nothing of the scheduler or the audit is used.
"""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp, minimize

from jaxdrsc.study.outages import INTACT
from tests.support.outaged import remaining_buses


def nodes_of(study):
    """Hour, parent, probability, demand and availability. A tree branches in hour 1."""
    given, profiles = study.settings.scenarios, study.profiles
    available = profiles.availability(study.units)
    nodes = [(0, -1, 1.0, profiles.demand_mw[0], available[0])]
    errors = list(
        zip(np.atleast_1d(given.demand_error), np.atleast_1d(given.wind_error), strict=True)
    )
    for hour in range(1, study.hours):
        reach = np.sqrt(1 - given.persistence ** (2 * hour))
        for demand, wind in errors:
            weather = [1 + reach * wind * unit.is_wind for unit in study.units]
            parent = max(len(nodes) - len(errors), 0)
            facts = (
                profiles.demand_mw[hour] * (1 + reach * demand),
                (available[hour] * weather).clip(max=1),
            )
            nodes.append((hour, parent, 1 / len(errors), *facts))
    return nodes


class Strength:
    """B(p) ⪰ diag(needs) after one outage. Each of `buses` needs some MVA, times a factor of p."""

    def __init__(self, study, outage, buses, factors=None):
        network, kept = study.network, remaining_buses(study, outage.branch)
        self.study, self.factors = study, factors
        at = 1.0 * np.equal.outer(kept, network.ends)
        lines = (at[:, :, 0] - at[:, :, 1]) / np.sqrt(network.tap)
        lines[:, at.sum(axis=(0, 2)) < 2] = 0
        lines[:, [outage.branch] if outage.branch is not None else []] = 0
        uncertain = list(study.uncertainty.branches)
        certain = np.delete(lines, uncertain, axis=1)
        self.network = certain / np.delete(network.x_pu, uncertain) @ certain.T
        sources = np.equal.outer(kept, [u.bus for u in study.sources])
        sources &= np.array([u.name != outage.name for u in study.sources])
        self.columns = np.hstack([sources, lines[:, uncertain]])
        self.sites = np.equal.outer(kept, buses) / network.base_mva

    def at(self, online, needs, p):
        """The ratio, its gradient, and its mode's terms: by element, constant, and by need."""
        count = self.columns.shape[1]
        status = np.append(online, np.ones(count - len(online)))
        growth = np.ones(len(needs)) if self.factors is None else p[count + self.factors]
        matrix = self.network + self.columns * (status / p[:count]) @ self.columns.T
        root = np.sqrt(self.sites @ (needs * growth))
        impedance = np.linalg.inv(matrix)
        values, vectors = np.linalg.eigh(root[:, None] * impedance * root)
        v = impedance @ (root * vectors[:, -1]) / values[-1]
        drops, strain = (v @ self.columns) ** 2, v**2 @ self.sites
        slope = np.zeros(len(p))
        slope[:count] = -status * drops / p[:count] ** 2
        if self.factors is not None:
            np.add.at(slope, count + self.factors, -strain * needs / values[-1])
        terms = drops / p[:count]
        constant = v @ self.network @ v + terms[len(online) :].sum()
        return 1 / values[-1], slope, (terms[: len(online)], constant, strain * growth)

    def least(self, online, needs, radius):
        """Over the ellipsoid, with the terms there."""
        if not (self.sites @ needs > 1e-9).any():
            return np.inf, None
        if not online @ self.columns[:, : len(online)].any(axis=0):
            lost = self.columns[:, : len(online)].any(axis=0)
            return 0.0, (1e3 * lost, 0.0, self.sites.sum(axis=0))
        mean, factor = self.study.uncertainty.mean, radius * self.study.uncertainty.factor

        def ratio(z):
            value, slope, _ = self.at(online, needs, mean + factor @ z)
            return 50 * np.log(value), 50 * slope @ factor / value

        ball = {"type": "ineq", "fun": lambda z: 1 - z @ z, "jac": lambda z: -2 * z}
        starts = (
            np.vstack([0 * mean, np.eye(len(mean))[: len(online)][online > 0]]) if radius else []
        )
        ends = [minimize(ratio, z, jac=True, constraints=ball, tol=1e-11).x for z in starts]
        ends = [z / max(np.linalg.norm(z), 1) for z in ends] or [0 * mean]
        results = (self.at(online, needs, mean + factor @ z) for z in ends)
        return min(((value, terms) for value, _, terms in results), key=lambda pair: pair[0])


def index_requirements(study):
    """Each with its limit."""
    factors = study.converter_of if study.is_withstand else None
    buses, limits = (
        [f.bus for f in study.farms],
        [study.limit] + [study.security_limit] * len(study.outages),
    )
    return [
        (Strength(study, o, buses, factors), g)
        for o, g in zip((INTACT, *study.outages), limits, strict=True)
    ]


def fault_requirements(study):
    asked = study.settings.rules.fault_level_mva or {}
    return [
        (Strength(study, o, [bus]), mva)
        for bus, mva in asked.items()
        for o in (INTACT, *study.outages)
    ]


def need_terms(study, available):
    """Each farm's need in MVA with no output, and its rise for each MW."""
    if not study.is_withstand:
        return np.zeros(len(study.farms)), np.ones(len(study.farms))
    terms = []
    for farm, kind, share in zip(
        study.farms, study.converter_of, available[study.is_farm], strict=True
    ):
        full, idle = study.converters[kind].full, study.converters[kind].idle
        stays = farm.energy_mwh or farm.stays_connected
        terms.append(
            (idle * farm.p_max_mw, full - idle) if stays else (0, full - idle + idle / share)
        )
    return np.transpose(terms)


class PlainMilp:
    """`radius` is None for no stability constraint. The fault level is held within `k`."""

    def __init__(self, study, radius, k):
        self.study, self.radius, self.k, self.nodes = study, radius, k, nodes_of(study)
        self.index = index_requirements(study) if radius is not None else []
        self.faults = fault_requirements(study)
        shape = (len(self.nodes), 7, len(study.units))
        self.on, self.start, self.stop, self.out, self.charge, self.way, self.shed = np.moveaxis(
            np.arange(np.prod(shape)).reshape(shape), 1, 0
        )
        self.cost, self.lower, self.upper = np.zeros((3, np.prod(shape)))
        self.rows, self.balance = [], []
        for n in range(len(self.nodes)):
            self._hour(n)
            self._rules(n)

    def row(self, terms, least=-np.inf, most=np.inf):
        weights = np.zeros(len(self.cost))
        for columns, values in terms:
            np.add.at(weights, columns, values)
        self.rows.append([weights, least, most])

    def path(self, n):
        return [] if n < 0 else [n, *self.path(self.nodes[n][1])]

    def _hour(self, n):
        (hour, parent, chance, demand, available), study = self.nodes[n], self.study
        weight, path, shed = chance / study.hours, self.path(n), self.shed[n, 0]
        self.upper[shed], self.cost[shed] = demand, weight * study.settings.schedule.shed_cost
        self.balance.append(len(self.rows))
        self.row([(self.out[n], 1), (self.charge[n], -1), (shed, 1)], demand, demand)
        for i, unit in enumerate(study.units):
            on, start, stop, out = self.on[n, i], self.start[n, i], self.stop[n, i], self.out[n, i]
            most = unit.p_max_mw * available[i]
            self.lower[on], self.upper[[on, start, stop, out]] = (
                unit.must_run or not unit.is_source,
                [1, 1, 1, most],
            )
            self.cost[[on, start, out]] = weight * np.array(
                [unit.no_load_cost, unit.startup_cost, unit.marginal_cost]
            )
            self.row([(out, 1), (on, -most)], most=0)
            self.row([(out, 1), (on, -unit.p_min_mw)], least=0)
            if parent >= 0:
                self.row([(on, 1), (self.on[parent, i], -1), (start, -1), (stop, 1)], 0, 0)
                self.row([(self.start[path[: unit.min_up_h], i], 1), (on, -1)], most=0)
                self.row([(self.stop[path[: unit.min_down_h], i], 1), (on, 1)], most=1)
            if unit.energy_mwh:
                self.upper[[self.charge[n, i], self.way[n, i]]] = unit.charge_mw, 1
                self.row([(self.charge[n, i], 1), (self.way[n, i], -unit.charge_mw)], most=0)
                self.row([(out, 1), (self.way[n, i], most)], most=most)
                gain = [
                    (self.charge[path, i], unit.charge_efficiency),
                    (self.out[path, i], -1 / unit.discharge_efficiency),
                ]
                last = unit.final_mwh * (hour == study.hours - 1)
                self.row(gain, last - unit.initial_mwh, unit.energy_mwh - unit.initial_mwh)
            if unit.kind == "gfl":
                j = next(j for j, other in enumerate(study.units) if other.group == unit.group)
                self.row([(out, study.units[j].p_max_mw), (self.out[n, j], -unit.p_max_mw)], 0, 0)

    def _rules(self, n):
        rules, units = self.study.settings.rules, self.study.units
        inertia = np.array([unit.inertia_mws for unit in units])
        self.row([(self.on[n], inertia)], least=rules.inertia_mws or 0)
        for i in range(len(units)) if rules.rocof_hz_per_s else ():
            left = 2 * rules.rocof_hz_per_s * inertia * (np.arange(len(units)) != i)
            self.row([(self.out[n, i], rules.frequency_hz), (self.on[n], -left)], most=0)
        if rules.non_synchronous_share is not None:
            shares = [(unit.kind != "sg") - rules.non_synchronous_share for unit in units]
            self.row([(self.out[n], shares)], most=0)

    def solve(self, online=None, more_mw=0.0):
        """The cost per hour, with these statuses held and so much more demand at each node."""
        lower, upper, whole = self.lower.copy(), self.upper.copy(), np.zeros(len(self.cost))
        whole[self.on] = whole[self.way] = 1
        if online is not None:
            lower[self.on] = upper[self.on] = online
        for _ in range(300):
            matrix, least, most = map(np.array, zip(*self.rows, strict=True))
            least[self.balance] = most[self.balance] = least[self.balance] + more_mw
            rows, bounds = LinearConstraint(matrix, least, most), Bounds(lower, upper)
            result = milp(
                self.cost,
                integrality=whole,
                bounds=bounds,
                constraints=rows,
                options={"mip_rel_gap": 1e-9},
            )
            if result.status == 2:
                return np.inf
            count = len(self.rows)
            for n in range(len(self.nodes)):
                self._cut(n, result.x)
            if len(self.rows) == count:
                return result.fun
        raise AssertionError("the cuts did not settle")

    def _cut(self, n, x):
        study = self.study
        on, out = self.on[n, study.is_source], self.out[n, study.is_farm]
        fixed, per_mw = need_terms(study, self.nodes[n][4])
        for strength, limit in self.index:
            value, terms = strength.least(
                x[on].round(), fixed + per_mw * x[out].clip(0), self.radius
            )
            if value < limit * (1 - 2e-7):
                by_source, constant, strain = (1e3 * term for term in terms)
                self.row(
                    [(on, by_source), (out, -limit * strain * per_mw)],
                    least=limit * strain @ fixed - constant,
                )
        for strength, mva in self.faults:
            value, terms = strength.least(x[on].round(), np.array([mva]), self.k)
            if value < 1 - 1e-6:
                self.row([(on, terms[0])], least=terms[2][0] * mva - terms[1])


def least_multiple(study, online, power_mw, radius):
    """Of its limit, that the index reaches at any node, in any contingency, within the radius."""
    values = []
    for node, status, output in zip(nodes_of(study), online, power_mw, strict=True):
        fixed, per_mw = need_terms(study, node[4])
        needs = fixed + per_mw * output[study.is_farm].clip(0)
        values += [
            s.least(status[study.is_source], needs, radius)[0] / g
            for s, g in index_requirements(study)
        ]
    return min(values)


def broken_rules(study, online, power_mw, k):
    """The titles of the rules that a schedule breaks."""
    rules, given = study.settings.rules, power_mw.clip(0)
    stored = online * [unit.inertia_mws for unit in study.units]
    left = stored.sum(axis=1, keepdims=True) - stored
    inverters = given @ [unit.kind != "sg" for unit in study.units]
    levels = [
        strength.least(status, np.array([mva]), k)[0]
        for strength, mva in fault_requirements(study)
        for status in np.unique(online[:, study.is_source], axis=0)
    ]
    verdicts = {
        "fault level": min(levels, default=1) < 1 - 1e-6,
        "inertia": (stored.sum(axis=1) < (rules.inertia_mws or 0)).any(),
        "RoCoF": rules.rocof_hz_per_s
        and (rules.frequency_hz * (given - 0.01) > 2 * rules.rocof_hz_per_s * left).any(),
        "non-synchronous share": (
            inverters > (rules.non_synchronous_share or 1) * given.sum(axis=1) + 0.05
        ).any(),
    }
    return {title for title, is_broken in verdicts.items() if is_broken}
