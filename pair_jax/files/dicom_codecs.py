"""A pydicom decoding plugin, by which imagecodecs reads the whole JPEG family.

pydicom's own plugins for it are Pillow, which alters values, and pylibjpeg-libjpeg, under the GPL.
"""

import imagecodecs
from pydicom import uid
from pydicom.pixels.decoders.base import Decoder, DecodeRunner

_JPEG = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLossless, uid.JPEGLosslessSV1)
_JPEG_LS = (uid.JPEGLSLossless, uid.JPEGLSNearLossless)
_JPEG_2000 = (
    uid.JPEG2000Lossless,
    uid.JPEG2000,
    uid.HTJ2KLossless,
    uid.HTJ2KLosslessRPCL,
    uid.HTJ2K,
)
_END_OF_IMAGE = b"\xff\xd9"


def decoder_for(syntax: uid.UID) -> Decoder:
    """A decoder of our own, so that the program's other uses of pydicom are as they were."""
    decoder = Decoder(syntax)
    decoder.add_plugin("imagecodecs", (__name__, "decode_frame"))
    return decoder


def is_available(syntax: str) -> bool:
    """Whether this plugin decodes a transfer syntax."""
    return syntax in (*_JPEG, *_JPEG_LS, *_JPEG_2000)


def decode_frame(stream: bytes, runner: DecodeRunner) -> bytes:
    """One frame's samples, pixel by pixel, in the size that the header allocates."""
    syntax = runner.transfer_syntax
    if syntax in _JPEG_2000:
        frame = imagecodecs.jpeg2k_decode(stream)
        if runner.photometric_interpretation in ("YBR_ICT", "YBR_RCT"):
            runner.set_option("photometric_interpretation", "RGB")
    elif _END_OF_IMAGE not in stream:  # libjpeg would fill the rest with grey.
        raise ValueError("a frame ends early")
    elif syntax in _JPEG_LS:
        frame = imagecodecs.jpegls_decode(stream)
    else:
        space = "RGB" if runner.samples_per_pixel == 3 else None  # pydicom converts the colours.
        frame = imagecodecs.jpeg_decode(stream, colorspace=space, outcolorspace=space)
    if frame.shape[:2] != (runner.rows, runner.columns):
        raise ValueError(f"a frame has shape {frame.shape}")
    runner.set_option("planar_configuration", 0)
    return frame.astype(f"<{frame.dtype.kind}{runner.bits_allocated // 8}").tobytes()
