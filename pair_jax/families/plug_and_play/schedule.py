"""What plug-and-play does around its denoiser. A run saves it in ``config.json``."""

import dataclasses


@dataclasses.dataclass(frozen=True, kw_only=True)
class Schedule:
    """``σ`` is the level of noise that the denoiser is told to remove.

    Attributes:
        first_level: Of ``σ``, over the object's contrast.
        last_level: Of ``σ``, over the noise that the data leave in a pixel.
        image_rounds: In which ``σ`` falls, for an image.
        volume_rounds: The same for a volume.
        settling_rounds: Further ones for line integrals, in which the residual sets their noise.
        weight: Of the prior. Much below 0.3, noise passes for detail and grows.
        momentum: Of the denoiser's answers.
        memory: The share of ADMM's multiplier that a round keeps.
        tolerance: Of each round's solve, which the next takes up.
        iterations: The most conjugate gradients in it.
    """

    first_level: float = 0.8
    last_level: float = 1.5
    image_rounds: int = 20
    volume_rounds: int = 15
    settling_rounds: int = 9
    weight: float = 0.38
    momentum: float = 0.4
    memory: float = 0.7
    tolerance: float = 0.2
    iterations: int = 4

    def weighted(self, factor: float) -> "Schedule":
        """The one that does what ``prior_weight=factor`` does to this one."""
        level, weight = self.last_level * factor**0.5, self.weight * factor
        return dataclasses.replace(self, last_level=level, weight=weight)
