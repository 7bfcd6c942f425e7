"""A quick estimate of what each of many settings could tell, before any tester is solved for.

The probe is taken to be maximally entangled with an ancilla, so that its state ρ(θ) is the Choi
matrix over its trace. The most variance that one shot can remove from a feature f(θ) is then

    g = Tr(B X),  where B = E[f ρ] and E[ρ] X + X E[ρ] = 2 B  (Personick, 1971).

n shots are judged by the best estimate that is linear in the mean of X. It removes
g² / (s + (g / c² − s) / n), with s the variance of Tr(X ρ(θ)) and c the readout's contrast.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array, dagger
from metroloop.compiler.problem.expansion import coordinates
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.choice import Choice, Offer
from metroloop.controller.design.knobs.pulses import Pulses
from metroloop.controller.design.settings import kernels
from metroloop.controller.design.settings.questions import Question

#: Added to the chance of each outcome, so that a sample's noise in rare ones earns nothing.
_RAREST = 1e-7
#: For states larger than a qubit's with its ancilla, LAPACK is the quicker.
_SMALL_SIDE = 4


class Removed(NamedTuple):
    """For every choice of every offer in turn, the share of the features' variance that goes."""

    by_one_shot: Array
    by_all_shots: Array


class _Expansions(NamedTuple):
    """J = Σ_m coefficients[choice, m, point] basis[m], for several choices."""

    coefficients: Array
    basis: Array


def _channels(
    question: Question, offers: list[Offer], apparatus: Apparatus
) -> Iterator[_Expansions]:
    """The channels of all the offers' choices, in as few groups as the device's noise allows.
    Single uses must come first among the offers."""
    source = question.source
    picks = question.picks
    single_uses = [offer.knobs for offer in offers if offer.repeats[-1] == 1]
    if single_uses:
        once = source.at_knobs(picks, single_uses)
        by_knobs = once.coefficients.reshape(len(once.basis), len(single_uses), -1).swapaxes(0, 1)
        if apparatus.plain.has_slot_noise:
            for coefficients, knobs in zip(by_knobs, single_uses, strict=True):
                yield _Expansions(coefficients[None], apparatus.plain.after_slot(once.basis, knobs))
        else:
            yield _Expansions(by_knobs, once.basis)
    for knobs, repeats, control in offers[len(single_uses) :]:
        once = source.expansion(knobs).select(picks)
        filling = apparatus.repeats(Choice(knobs, repeats[-1], control))
        yield _Expansions(*filling.ladder(once, knobs, control, np.array(repeats)))


def _weighted_features(question: Question) -> Array:
    """(1 + features, points): the weights, and their products with the standardised features."""
    weighted = np.empty((1 + len(question.features), len(question.picks)))
    kernels.fill_weighted(weighted, question.features, question.weights)
    return weighted


def _moments(question: Question, groups: list[_Expansions], input_dim: int) -> Array:
    """(choices, 1 + features, side, side): E[ρ], and then B for each feature."""
    weighted = _weighted_features(question)
    weighted /= input_dim
    side = groups[0].basis.shape[1]
    flat = []
    for coefficients, basis in groups:
        means = weighted @ coefficients.swapaxes(1, 2)
        flat.append(means.reshape(-1, len(basis)).dot(basis.reshape(len(basis), -1)))
    return np.concatenate(flat).reshape(-1, len(weighted), side, side)


def _spectra(moments: Array) -> tuple[Array, Array]:
    """The eigenvalues and the eigenvectors of each E[ρ], which may be used up."""
    count, _, side, _ = moments.shape
    if side > _SMALL_SIDE:
        return np.linalg.eigh(moments[:, 0])
    values = np.empty((count, side))
    vectors = np.empty((count, side, side), complex)
    kernels.diagonalise(moments, values, vectors)
    return values, vectors


def _signal_variances(
    question: Question, groups: list[_Expansions], observables: Array, input_dim: int
) -> Array:
    """s for each of (choices, features) observables X, whose mean over the points is zero."""
    _, features, side, _ = observables.shape
    variances = []
    start = 0
    for coefficients, basis in groups:
        own = observables[start : start + len(coefficients)]
        start += len(coefficients)
        forms = coordinates(own.reshape(-1, side, side), basis, 1) / input_dim
        means = forms.reshape(len(coefficients), features, -1) @ coefficients
        variances.append(means**2 @ question.weights)
    return np.concatenate(variances)


def _with_pulses(
    question: Question, groups: list[_Expansions], apparatus: Apparatus, pulses: Pulses, shots: int
) -> Removed:
    """The screening for a lab that plays only its own sequences: each choice counts with the best
    of them, whose X has the value E[f p_i] / E[p_i] for the outcome i."""
    weighted = _weighted_features(question)
    by_one_shot = []
    by_all_shots = []
    for coefficients, basis in groups:
        # Axes: choices, sequences, outcomes, and terms or features.
        forms = apparatus.as_read(pulses.traces(pulses.sample, basis))
        moments = forms @ (coefficients @ weighted.T)[:, None]
        observables = moments[..., 1:] / (moments[..., :1].clip(0) + _RAREST)
        gains = np.sum(observables * moments[..., 1:], axis=2) + 1e-300
        in_terms = observables.swapaxes(2, 3) @ forms
        squares = (coefficients * question.weights) @ coefficients.swapaxes(1, 2)
        signal = np.clip(np.sum(in_terms @ squares[:, None] * in_terms, axis=3), 0, gains)
        by_one_shot.append(gains.sum(axis=2).max(axis=1))
        removed = gains * (gains / (signal + (gains - signal) / shots + 1e-300))
        by_all_shots.append(removed.sum(axis=2).max(axis=1))
    return Removed(np.concatenate(by_one_shot), np.concatenate(by_all_shots))


def screened(question: Question, offers: list[Offer], apparatus: Apparatus, shots: int) -> Removed:
    """The share of the question's variance that one shot, and so many `shots`, could remove with
    each choice of the offers."""
    input_dim = apparatus.slots.input_dim
    contrast = apparatus.device.contrast
    groups = [*_channels(question, offers, apparatus)]
    if apparatus.pulses:
        return _with_pulses(question, groups, apparatus, apparatus.pulses, shots)
    moments = _moments(question, groups, input_dim)
    values, vectors = _spectra(moments)
    gains = np.empty((len(moments), len(question.features)))
    kernels.solve_personick(moments, values, vectors, _RAREST, gains)
    by_one_shot = contrast**2 * gains.sum(axis=1)
    if shots == 1:
        return Removed(by_one_shot, by_one_shot)
    observables = vectors[:, None] @ moments[:, 1:] @ dagger(vectors[:, None])
    signal = np.minimum(_signal_variances(question, groups, observables, input_dim), gains)
    noise = (gains / contrast**2 - signal) / shots
    return Removed(by_one_shot, np.sum(gains * (gains / (signal + noise + 1e-300)), axis=1))
