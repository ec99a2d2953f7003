//! What a medium says of itself: its VOL1 label (§6.4.2.1), Medium Identifier (§10.1) and Object
//! Index (§10.7).

use std::cell::OnceCell;
use std::collections::HashMap;

use anyhow::Result;
use uuid::Uuid;

use super::file_tree::{Catalogue, Identity};
use crate::format::axf::container::{Container, Kind};
use crate::format::xml::{Xml, parse_uuid};
use crate::storage::Content;

pub(crate) const VOL1_LEN: u64 = 80;

#[derive(Default)]
pub(crate) struct Medium {
    pub has_vol1: bool,
    pub label: Option<String>,
    pub uuid: Option<Uuid>,
    pub block_size: Option<u64>,
    pub containers: Vec<Container>,
    pub unsound: Vec<Container>,
    /// The objects that the last Object Index lists.
    pub indexed: Vec<Identity>,
    /// Its copies of their footers, read together when the first is needed.
    catalogues: OnceCell<HashMap<Uuid, Catalogue>>,
}

/// The volume identifier in an AXF medium's VOL1 label.
pub(crate) fn vol1_label(head: &[u8]) -> Option<String> {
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
    /// `label` is that of its VOL1, if it has one.
    pub fn new(label: Option<String>) -> Self {
        Self { has_vol1: label.is_some(), label, ..Self::default() }
    }

    pub fn exists(&self) -> bool {
        self.has_vol1 || !self.containers.is_empty() || !self.unsound.is_empty()
    }

    /// Takes in a sound Medium Identifier or Object Index. A later index supplants an earlier.
    pub fn read(&mut self, source: &Content, container: &Container) -> Result<()> {
        let mut indexed = Vec::new();
        container.parse(source, |xml| {
            xml.children(|xml| match xml.name() {
                "UUID" => xml.text().map(|text| self.uuid = parse_uuid(&text)),
                "BlockSize" => xml.number().map(|size| self.block_size = size.or(self.block_size)),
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
        let read_all = || {
            let mut all = HashMap::new();
            let mut keep = |xml: &mut Xml<'_>| {
                let catalogue = Catalogue::read(xml)?;
                if let Some(uuid) = catalogue.identity.uuid {
                    all.entry(uuid).or_insert(catalogue);
                }
                Ok(())
            };
            // Those before one that cannot be read are still of use.
            if let Some(index) = self.containers.iter().rfind(|it| it.kind == Kind::Index) {
                let _ = index.parse(source, |xml| xml.children(|xml| each_footer(xml, &mut keep)));
            }
            all
        };
        self.catalogues.get_or_init(read_all).get(&object).cloned()
    }

    /// Whether it says which medium it is, as the start of a tape does.
    pub fn is_labelled(&self) -> bool {
        self.has_vol1 || self.containers.iter().any(|container| container.kind == Kind::Medium)
    }
}
