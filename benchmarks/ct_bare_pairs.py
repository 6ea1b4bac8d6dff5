"""The default model from bare pairs, with no projector, under the report's masks."""

from common import MASKS, images, parser, print_table, sinograms

import pair_jax as pj
from pair_jax.report.metrics import rre, ssim

if __name__ == "__main__":
    x, test = images(parser(__doc__).parse_args().data)
    model = pj.fit(x, pj.add_noise(pj.ct.projector()(x), 0.1), calibrate=False, progress=True)
    estimates = (pj.lsi(model, sinograms(test), mask).x for mask in MASKS.values())
    scores = [f"{rre(e, test):.3f} / {ssim(e, test):.3f}" for e in estimates]
    print_table(["", *MASKS], [["from bare pairs", *scores]])
