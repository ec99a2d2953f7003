//! What a medium says of itself: its VOL1 label (§6.4.2.1), Medium Identifier (§10.1) and Object
//! Index (§10.7).

use anyhow::Result;
use uuid::Uuid;

use super::catalogue::{Catalogue, Identity};
use super::container::{Container, Kind};
use crate::format::xml::{self, Xml, parse_uuid};
use crate::storage::Content;

pub(super) const VOL1_LEN: u64 = 80;

#[derive(Default)]
pub(super) struct Medium {
    pub has_vol1: bool,
    pub label: Option<String>,
    pub uuid: Option<Uuid>,
    pub containers: Vec<Container>,
    pub unsound: Vec<Container>,
    /// The objects that the last Object Index lists.
    pub indexed: Vec<Identity>,
}

/// The volume identifier in an AXF medium's VOL1 label.
pub(super) fn vol1_label(head: &[u8]) -> Option<String> {
    let is_axf = head.starts_with(b"VOL1") && head.get(24..27) == Some(b"AXF");
    is_axf.then(|| String::from_utf8_lossy(&head[4..10]).trim().to_owned())
}

fn each_footer(xml: &mut Xml<'_>, each: &mut impl FnMut(&mut Xml<'_>) -> Result<()>) -> Result<()> {
    match xml.name() {
        "ObjectFooterCollection" | "ObjectFooterSet" => xml.children(each),
        _ => Ok(()),
    }
}

impl Medium {
    pub fn exists(&self) -> bool {
        self.has_vol1 || !self.containers.is_empty() || !self.unsound.is_empty()
    }

    /// Takes in a sound Medium Identifier or Object Index. A later index supplants an earlier.
    pub fn read(&mut self, source: &Content, container: &Container) -> Result<()> {
        let mut indexed = Vec::new();
        xml::parse(&container.payload(source), |xml| {
            xml.children(|xml| match xml.name() {
                "UUID" => xml.text().map(|text| self.uuid = parse_uuid(&text)),
                "MediumLabel" | "Label" => {
                    xml.some_text().map(|label| self.label = label.or(self.label.take()))
                }
                _ => each_footer(xml, &mut |xml| {
                    let mut identity = Identity::default();
                    identity.read(xml, |_| Ok(())).map(|()| indexed.push(identity))
                }),
            })
        })?;
        if container.kind == Kind::Index {
            self.indexed = indexed;
        }
        self.containers.push(*container);
        Ok(())
    }

    /// The index's copy of an object's footer.
    pub fn catalogue_of(&self, source: &Content, object: Uuid) -> Option<Catalogue> {
        self.indexed.iter().find(|identity| identity.uuid == Some(object))?;
        let index = self.containers.iter().rfind(|container| container.kind == Kind::Index)?;
        let mut found = None;
        let mut keep = |xml: &mut Xml<'_>| {
            let catalogue = Catalogue::read(xml)?;
            found = found.take().or((catalogue.identity.uuid == Some(object)).then_some(catalogue));
            Ok(())
        };
        xml::parse(&index.payload(source), |xml| xml.children(|xml| each_footer(xml, &mut keep)))
            .ok()?;
        found
    }
}
