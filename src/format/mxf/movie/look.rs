//! What a movie says of a track's pictures, from its descriptor.

use crate::format::mxf::Rate;
use crate::format::mxf::coding::Codec;
use crate::format::mxf::essence::Picture;
use crate::format::mxf::metadata::Raster;
use crate::format::quicktime::{Fields, Format};

/// H.273's number for what is not stated.
const UNSPECIFIED: u16 = 2;

pub(super) fn format(picture: &Picture) -> Format {
    let (descriptor, codec) = (&picture.descriptor, picture.format.codec);
    let (raster, label) = (&descriptor.raster, descriptor.coding.unwrap_or_default());
    let (stored, shown) = (raster.stored, descriptor.size.unwrap_or(raster.stored));
    let is_d10 = codec == Codec::Mpeg2 && descriptor.container[13] == 0x01;
    // A decoder crops the lines that only fill up macroblocks, but not D-10's lines of blanking.
    let is_cropped = !is_d10 && (0..32).contains(&stored.1.wrapping_sub(shown.1));
    let (mut width, height) = (stored.0, if is_cropped { shown.1 } else { stored.1 });
    let fourcc = match codec {
        Codec::Jpeg2000 | Codec::Aces => b"mjp2",
        Codec::Vc3 => b"AVdn",
        Codec::Mpeg2 if is_d10 => {
            nth(&[b"mx5p", b"mx5n", b"mx4p", b"mx4n", b"mx3p", b"mx3n"], descriptor.container[14])
                .unwrap_or(b"mx5p")
        }
        Codec::Mpeg2 => b"m2v1",
        Codec::ProRes => nth(&[b"apco", b"apcs", b"apcn", b"apch", b"ap4h", b"ap4x"], label[14])
            .unwrap_or(b"apcn"),
        Codec::Avc => avc(label),
        Codec::Dv => {
            let (fourcc, coded_width) =
                dv(picture.frames.all.first().map_or(0, |it| it.len()), height, label);
            width = coded_width;
            fourcc
        }
    };
    let is_rgb = descriptor.kind == 0x29;
    let small = |number: u64| number.min(u16::MAX.into()) as u16;
    let coded_part = if codec == Codec::Dv { width } else { shown.0.min(width) };
    Format {
        fourcc: *fourcc,
        size: (small(width), small(height)),
        // Cinema's pixels are square, whatever shape of screen its descriptors name.
        pixel: pixel(raster, (small(coded_part), small(shown.1)))
            .filter(|_| !is_rgb)
            .unwrap_or((1, 1)),
        fields: match raster.is_interlaced {
            false => Fields::One,
            true if raster.is_second_field_first || codec == Codec::Dv && width == 720 => {
                Fields::BottomFirst
            }
            true => Fields::TopFirst,
        },
        is_full_range: raster.is_full_range,
        colour: colour(raster).filter(|_| !is_rgb || raster.primaries.is_some()),
        jp2: (codec == Codec::Jpeg2000)
            .then_some((raster.bits.unwrap_or(12).clamp(1, 38) as u8, !is_rgb)),
    }
}

/// Counting from 1, as labels do.
fn nth(fourccs: &[&'static [u8; 4]], number: u8) -> Option<&'static [u8; 4]> {
    fourccs.get(usize::from(number).checked_sub(1)?).copied()
}

/// Only the codes of AVC-Intra mean a byte stream, so every other kind of AVC borrows one.
fn avc(label: [u8; 16]) -> &'static [u8; 4] {
    let codes = match label[13..15] {
        [0x32, 0x21] => [b"ai56", b"ai55", b"ai53", b"ai52", b"ai5p", b"ai5q"],
        _ => [b"ai16", b"ai15", b"ai13", b"ai12", b"ai1p", b"ai1q"],
    };
    let system = match label[15] {
        system @ 1..=4 if label[13] == 0x32 => system,
        system @ 8..=9 if label[13] == 0x32 => system - 3,
        _ => 4,
    };
    codes[usize::from(system) - 1]
}

/// DV's code and coded width go by the length of a frame. Writers differ in the width that they state.
fn dv(len: u64, height: u64, label: [u8; 16]) -> (&'static [u8; 4], u64) {
    match (len, height) {
        (576_000, _) => (b"dvh5", 1440),
        (480_000, _) => (b"dvh6", 1280),
        (288_000, 720) => (b"dvhq", 960),
        (240_000, 720) => (b"dvhp", 960),
        (288_000, _) => (b"dv5p", 720),
        (240_000, _) => (b"dv5n", 720),
        (120_000, _) => (b"dvc ", 720),
        _ if label[13] == 2 => (b"dvpp", 720),
        _ => (b"dvcp", 720),
    }
}

/// The shape of a pixel, unless it is as good as square: ratios such as 2.39 are rounded.
fn pixel(raster: &Raster, (width, height): (u16, u16)) -> Option<(u32, u32)> {
    let (across, down) = raster.aspect?.parts();
    let shape =
        Rate::new(u64::from(across) * u64::from(height), u64::from(down) * u64::from(width))?;
    let (across, down) = shape.reduced().parts();
    (across.abs_diff(down) > down / 50).then_some((across, down))
}

fn colour(raster: &Raster) -> Option<[u16; 3]> {
    let find = |label: Option<[u8; 16]>, table: &[(u8, u16)]| {
        let known = table.iter().find(|it| {
            label.is_some_and(|label| label[8..12] == [4, 1, 1, 1] && label[13] == it.0)
        });
        known.map_or(UNSPECIFIED, |it| it.1)
    };
    let colour = [
        find(raster.primaries, &[(1, 6), (2, 5), (3, 1), (4, 9), (6, 12)]),
        find(raster.transfer, &[(1, 1), (2, 1), (3, 7), (6, 8), (9, 14), (0x0a, 16), (0x0b, 18)]),
        find(raster.equations, &[(1, 6), (2, 1), (3, 7), (6, 9)]),
    ];
    (colour != [UNSPECIFIED; 3] || raster.is_full_range).then_some(colour)
}
