"""Run outside the checkout, on an installed cfilt that has no extras."""

from pathlib import Path

import numpy as np

import cfilt

assert "site-packages" in Path(cfilt.__file__).parts, cfilt.__file__
assert Path(cfilt.__file__).with_name("py.typed").exists()

model = cfilt.Model(cfilt.LinearSDE(0, 1), {"y": cfilt.DiscreteSensor(1, 1)}, cfilt.Gaussian(0, 1))
data = {"y": cfilt.Series([0, 1, 4], [1, 2, 0])}
np.testing.assert_allclose(cfilt.filter(model, data).mean[:, 0], [1 / 2, 7 / 5, 7 / 23], rtol=1e-5)
smoothed = cfilt.smooth(model, data)
np.testing.assert_allclose(smoothed.mean[:, 0], np.array([17, 28, 7]) / 23, rtol=1e-5)

for extra, use in {"plot": cfilt.plot.estimate, "pandas": cfilt.Estimate.to_pandas}.items():
    with np.testing.assert_raises_regex(ImportError, rf"cfilt\[{extra}\]"):
        use(smoothed)
print("It filters and smooths with no extras.")
