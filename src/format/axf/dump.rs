//! Describes every structure in a source, with none of its files' bytes or users' metadata.

use anyhow::Result;

use super::container::{Container, Kind, Verdict};
use super::survey::Survey;

/// Gives `emit` the text piece by piece.
pub(crate) fn dump(survey: &Survey, emit: &mut dyn FnMut(&str) -> Result<()>) -> Result<()> {
    let source = &survey.source;
    emit(&format!("{}: {} bytes\n", survey.place, source.len()))?;
    if let Some(label) = survey.medium.label.as_ref().filter(|_| survey.medium.has_vol1) {
        emit(&format!("\n0 VOL1 label of medium {label}\n"))?;
    }
    let of_objects = survey.fragments.iter().flat_map(|it| it.containers.iter().chain(&it.unsound));
    let mut all: Vec<&Container> =
        of_objects.chain(&survey.medium.containers).chain(&survey.medium.unsound).collect();
    all.sort_by_key(|container| container.offset);
    for container in all {
        let (labels, verdict) = (container.labels(source), container.check(source));
        let result = match (verdict.fault(survey.crc.form()), verdict) {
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
        if !matches!(container.kind, Kind::Metadata | Kind::Unknown) && *payload_len > 0 {
            crate::format::xml::transcribe(&container.payload(source), emit)?;
            emit("\n")?;
        }
    }
    Ok(())
}
