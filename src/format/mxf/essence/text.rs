//! Timed text (ST 429-5), whose fonts and images each have a generic stream.

use std::collections::HashSet;

use anyhow::{Result, anyhow, ensure};

use super::source::{Elements, LOOK_AHEAD};
use crate::format::mxf::crypt::{Expected, Lengths};
use crate::format::mxf::metadata::{Descriptor, Resource};
use crate::format::mxf::stream::Stream;
use crate::storage::Content;

type Files = Vec<(String, Content)>;

/// Its files, each with a name, and why some may be missing.
pub(super) fn files(
    elements: &Elements<'_>,
    descriptor: &Descriptor,
) -> Result<(Files, Option<String>)> {
    let (mxf, expected) =
        (elements.stream.mxf, Expected { lengths: Lengths::Read, signature: &[] });
    let document = elements.values(false, expected)?;
    let mut files = vec![("text.xml".to_owned(), document.joined())];
    let (mut damage, mut streams) = (document.damage.clone(), HashSet::new());
    // Encrypted resources go on from the document's sequence number, in the order of the file.
    let mut starts: Vec<_> = descriptor
        .resources
        .iter()
        .filter_map(|it| Stream::new(mxf, it.body_sid).start())
        .collect();
    starts.sort_unstable();
    for Resource { id, media_type, body_sid } in &descriptor.resources {
        let stream = Stream::new(mxf, *body_sid);
        let content = match (streams.insert(body_sid), &elements.lock) {
            (false, _) => Err(anyhow!("its stream is another's")),
            (true, None) => generic_stream(&stream, false).map(Content::from_iter),
            (true, Some(lock)) => generic_stream(&stream, true).and_then(|triplets| {
                let before =
                    document.all.len() + starts.partition_point(|&it| Some(it) < stream.start());
                let plain = lock.decrypt((before as u64 + 1..).zip(triplets).collect(), expected);
                plain.damage.clone().map_or(Ok(plain.joined()), |damage| Err(anyhow!(damage)))
            }),
        };
        match content {
            Ok(content) => files.push((format!("{id}.{}", extension(media_type)), content)),
            Err(cause) => damage = Some(format!("its resource {id} cannot be read: {cause:#}")),
        }
    }
    Ok((files, damage))
}

fn generic_stream(stream: &Stream<'_>, is_encrypted: bool) -> Result<Vec<Content>> {
    let mut packets = stream.packets().take(LOOK_AHEAD).collect::<Result<Vec<_>>>()?;
    ensure!(packets.len() < LOOK_AHEAD, "it passes the limit of {LOOK_AHEAD} packets");
    packets
        .retain(|it| if is_encrypted { it.key.is_encrypted() } else { it.key.is_generic_data() });
    ensure!(!packets.is_empty(), "its stream is empty, or not encrypted as the text is");
    Ok(packets.iter().map(|packet| stream.value(packet)).collect())
}

fn extension(media_type: &str) -> &'static str {
    match media_type {
        "image/png" => "png",
        font if font.contains("opentype") || font.ends_with("otf") => "otf",
        font if font.contains("font") => "ttf",
        _ => "bin",
    }
}
