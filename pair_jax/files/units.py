"""Units of length, as files spell them."""

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "angstrom": 1e-10}
_SPELLINGS = {
    "m": ("meter", "metre"),
    "cm": ("centimeter", "centimetre"),
    "mm": ("millimeter", "millimetre"),
    "um": ("µm", "μm", "micron", "micrometer", "micrometre"),
    "nm": ("nanometer", "nanometre"),
    "angstrom": ("a", "å", "ångström"),
}


def length_unit(text: str | None) -> str | None:
    """The key of `METRES` that a file's unit means, if any.

    >>> length_unit("Microns")
    'um'
    """
    name = (text or "").strip().lower().removesuffix("s")
    return next((unit for unit, others in _SPELLINGS.items() if name in (unit, *others)), None)
