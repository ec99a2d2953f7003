//! Describes every structure in a source, with none of its files' bytes or users' metadata.

use anyhow::Result;

use super::container::{Container, Packing, Verdict};
use super::find::survey::Survey;
use crate::format::xml;

/// Gives `emit` the text piece by piece.
pub(crate) fn dump(survey: &Survey, emit: &mut dyn FnMut(&str) -> Result<()>) -> Result<()> {
    let source = &survey.source;
    emit(&format!("{}: {} bytes\n", survey.place, source.len()))?;
    if let Some(label) = survey.medium.label.as_ref().filter(|_| survey.medium.has_vol1) {
        emit(&format!("\n0 VOL1 label of medium {label}\n"))?;
    }
    let mut all = Vec::new();
    for fragment in &survey.fragments {
        let own = fragment.containers.iter().chain(&fragment.unsound);
        all.extend(own.map(|container| (container, fragment.crc.form())));
    }
    let form = all.iter().find_map(|(_, form)| *form);
    all.extend(survey.medium.containers.iter().chain(&survey.medium.unsound).map(|it| (it, form)));
    all.sort_by_key(|(container, _)| container.offset);
    for (container, form) in all {
        let (labels, verdict) = (container.labels(source), container.check(source));
        let result = match (verdict.fault(form), verdict) {
            (Some(fault), _) => format!("BAD: it {fault}"),
            (_, Verdict::Good(digest)) => format!("ok ({})", digest.algorithm()),
            (_, Verdict::Crc64(form)) => format!("ok ({})", form.algorithm),
            (_, Verdict::UnknownAlgorithm(name)) => {
                format!("not checked (unknown algorithm \"{name}\")")
            }
            _ => "not checked (no known CRC64 fits)".into(),
        };
        let Container { offset, end, chunk, payload_len, id, .. } = container;
        emit(&format!(
            "\n{offset} {}\n  length {}, chunk size {chunk}, UUID field {}\n  payload of {payload_len} bytes, format \"{}\", description \"{}\"\n  checksum {result}\n",
            labels.identifier,
            end - offset,
            hex::encode(id.0),
            labels.format,
            labels.description,
        ))?;
        if !container.kind.is_extra() && *payload_len > 0 {
            match container.packing {
                Packing::Other => emit("(it is packed in a format that is not read)")?,
                _ => container.unwrap_payload(source, xml::LARGEST_DOCUMENT, |input| {
                    xml::transcribe(input, emit)
                })?,
            }
            emit("\n")?;
        }
    }
    Ok(())
}
