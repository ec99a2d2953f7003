//! The metadata view: Generic Metadata Containers and each structure's XML, as files.

use jiff::Timestamp;

use super::set::Set;
use crate::format::axf::container::{Container, Kind, Packing, Verdict};
use crate::format::axf::describe::file_footer::Described;
use crate::format::axf::find::survey::Survey;
use crate::format::xml;
use crate::storage::Content;
use crate::tree::{Body, Expect, Fact, Meta, NodeId, Nodes};

/// Builds the view of a set, in no folder yet. The surveys must have visited every container.
pub(crate) fn build_metadata(
    nodes: &mut Nodes,
    set: &Set,
    surveys: &[Survey],
    like: Meta,
) -> NodeId {
    let root = nodes.create(Body::folder(), like.derived(true));
    for (member, version) in set.members.iter().zip(set.versions()) {
        let folder = if set.members.len() > 1 {
            nodes.folder(root, version.to_string().as_bytes())
        } else {
            root
        };
        for (number, fragment) in &member.chain.fragments {
            let folder = if fragment.is_spanned() {
                nodes.folder(folder, format!("fragment-{number}").as_bytes())
            } else {
                folder
            };
            let of_medium = surveys[fragment.source_index].medium.containers.iter();
            for container in fragment.containers.iter().chain(&fragment.unsound).chain(of_medium) {
                add(nodes, folder, &fragment.source, container, like);
            }
        }
    }
    set.report(nodes, root, set.members.len());
    root
}

fn add(nodes: &mut Nodes, folder: NodeId, source: &Content, container: &Container, like: Meta) {
    let (labels, payload) = (container.labels(source), container.payload(source));
    let path = match container.kind {
        Kind::PayloadStart | Kind::PayloadStop | Kind::Unknown => return,
        Kind::Metadata => {
            let name = if labels.description.is_empty() { "untitled" } else { &labels.description };
            let extension = extension(&labels.format);
            let extension =
                if name.contains('.') && name.rsplit('.').next().is_some_and(|it| it.len() <= 4) {
                    ""
                } else {
                    extension
                };
            format!("metadata/{}{extension}", name.replace('/', "%2F"))
        }
        Kind::FileFooter => {
            let described = Described::read(source, container);
            let path = described.map_or(format!("at-byte-{}", container.offset), |it| it.path);
            let names: Vec<_> =
                path.split('/').filter(|name| !name.is_empty()).take(xml::DEEPEST).collect();
            format!("file-footers/{}.xml", names.join("/"))
        }
        kind => format!("{}.xml", kind.name().to_lowercase().replace(' ', "-")),
    };
    let is_gzip = container.packing == Packing::Gzip && container.kind != Kind::Metadata;
    let path = if is_gzip { format!("{path}.gz") } else { path };
    let created = Timestamp::from_second(labels.created).unwrap_or(like.modified());
    let file = nodes.create(Body::File(payload), Meta::new(created, like.derived(false).mode()));
    nodes.attach_at(folder, path.as_bytes(), file);
    nodes.state(
        file,
        Fact::known([
            ("axf.structure", Some(labels.identifier)),
            ("axf.description", Some(labels.description)),
            ("axf.media_type", Some(labels.format)),
        ]),
    );
    nodes.claim(file, "its AXF container", expectation(source, container));
}

fn expectation(source: &Content, container: &Container) -> Expect {
    let recorded = container.recorded_digest(source);
    // Only a CRC, whose form is open, or a blank needs the payload read to know what is meant.
    if let Some(digest) = recorded.filter(|it| it.as_bytes().len() > 8 && container.payload_len > 0)
    {
        return Expect::digest(digest);
    }
    match (recorded, container.check(source)) {
        (_, Verdict::Good(digest)) | (Some(digest), Verdict::Bad(_)) => Expect::digest(digest),
        (Some(digest), Verdict::Crc64(form)) => Expect::digest(form.apply(digest)),
        _ => Expect::Unusable("its container's checksum is of no known kind".into()),
    }
}

/// The Payload Format lists media types from the outermost in.
fn extension(format: &str) -> &'static str {
    match format.split([',', ';']).next().unwrap_or_default().trim() {
        xml if xml.ends_with("xml") => ".xml",
        json if json.ends_with("json") => ".json",
        "image/jpeg" => ".jpg",
        "image/png" => ".png",
        "application/pdf" => ".pdf",
        text if text.starts_with("text/") => ".txt",
        _ => ".bin",
    }
}
