//! The asset map (ST 429-9 §5-7) and volume index (§8), read and written.

use anyhow::Result;
use jiff::Timestamp;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use uuid::Uuid;

use super::identifier;
use crate::format::CREATOR;
use crate::format::xml::{self, Xml, XmlWriter, urn};

const SMPTE: &str = "http://www.smpte-ra.org/schemas/429-9/2007/AM";
const SMPTE_DRAFT: &str = "http://www.smpte-ra.org/schemas/429-9/2006/AM";
const INTEROP: &str = "http://www.digicine.com/PROTO-ASDCP-AM-20040311#";
const INTEROP_INDEX: &str = "http://www.digicine.com/PROTO-ASDCP-VL-20040311#";
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

#[derive(Clone, Default)]
pub(crate) struct AssetMap {
    pub namespace: String,
    pub id: Uuid,
    pub annotation: Option<String>,
    pub creator: Option<String>,
    pub issuer: Option<String>,
    pub issued: Option<Timestamp>,
    pub volume_count: u64,
    /// By its VolumeCount, or by its chunks.
    pub has_several_volumes: bool,
    pub assets: Vec<MapAsset>,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct MapAsset {
    pub id: Uuid,
    pub annotation: Option<String>,
    pub is_packing_list: bool,
    pub chunks: Vec<Chunk>,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Chunk {
    pub path: String,
    pub volume: u64,
    pub offset: Option<u64>,
    pub length: Option<u64>,
}

impl Chunk {
    /// Players take a path literally, so it is escaped only if XML could not hold it.
    pub fn new(path: &[u8], volume: u64, offset: u64, length: u64) -> Self {
        let path = match std::str::from_utf8(path) {
            Ok(text) if xml::is_writable(text) => text.to_owned(),
            _ => percent_encode(path, ESCAPED).to_string(),
        };
        // The schema has no Length of zero.
        Self { path, volume, offset: Some(offset), length: Some(length).filter(|&len| len > 0) }
    }

    fn read(xml: &mut Xml<'_>) -> Result<Self> {
        let mut chunk = Self { path: String::new(), volume: 1, offset: None, length: None };
        xml.children(|xml| {
            match xml.name() {
                "Path" => chunk.path = xml.text()?,
                "VolumeIndex" => chunk.volume = xml.number()?.unwrap_or(1).max(1),
                "Offset" => chunk.offset = xml.number()?,
                "Length" => chunk.length = xml.number()?,
                _ => {}
            }
            Ok(())
        })?;
        Ok(chunk)
    }
}

impl MapAsset {
    fn read(xml: &mut Xml<'_>) -> Result<Self> {
        let mut asset = Self::default();
        xml.children(|xml| {
            match xml.name() {
                "Id" => asset.id = identifier(&xml.text()?),
                "AnnotationText" => asset.annotation = xml.some_text()?,
                // Interop writes the element empty to mean true.
                "PackingList" => {
                    asset.is_packing_list = !matches!(&*xml.text()?.to_lowercase(), "false" | "0");
                }
                "ChunkList" => {
                    xml.each("Chunk", |xml| Chunk::read(xml).map(|it| asset.chunks.push(it)))?
                }
                _ => {}
            }
            Ok(())
        })?;
        Ok(asset)
    }
}

impl AssetMap {
    pub fn read(xml: &mut Xml<'_>) -> Result<Self> {
        xml.expect("AssetMap")?;
        let mut map = Self { namespace: xml.root_namespace().into(), ..Self::default() };
        xml.children(|xml| {
            match xml.name() {
                "Id" => map.id = identifier(&xml.text()?),
                "AnnotationText" => map.annotation = xml.some_text()?,
                "Creator" => map.creator = xml.some_text()?,
                "Issuer" => map.issuer = xml.some_text()?,
                "IssueDate" => map.issued = xml::parse_time(&xml.text()?),
                "VolumeCount" => map.volume_count = xml.number()?.unwrap_or(1),
                "AssetList" => {
                    xml.each("Asset", |xml| MapAsset::read(xml).map(|it| map.assets.push(it)))?
                }
                _ => {}
            }
            Ok(())
        })?;
        let first = map.chunks().next().map(|chunk| chunk.volume);
        let several = map.volume_count > 1 || map.chunks().any(|chunk| Some(chunk.volume) != first);
        Ok(Self { has_several_volumes: several, ..map })
    }

    pub fn is_interop(&self) -> bool {
        // Some writers give the map the volume index's namespace.
        self.namespace.contains("PROTO-ASDCP")
    }

    pub fn has_known_namespace(&self) -> bool {
        [SMPTE, SMPTE_DRAFT, INTEROP].contains(&&*self.namespace)
    }

    pub fn chunks(&self) -> impl Iterator<Item = &Chunk> {
        self.assets.iter().flat_map(|asset| &asset.chunks)
    }

    /// A map in the same flavour for other assets or chunks. Its Id is derived from this one's and
    /// from `purpose`, so that it is the same on every mount.
    pub fn derive(&self, purpose: &str, volume_count: u64, assets: Vec<MapAsset>) -> Self {
        Self {
            namespace: if self.is_interop() { INTEROP } else { SMPTE }.into(),
            id: Uuid::new_v5(&self.id, purpose.as_bytes()),
            annotation: self.annotation.clone(),
            creator: Some(CREATOR.into()),
            issuer: self.issuer.clone(),
            issued: self.issued,
            volume_count,
            has_several_volumes: volume_count > 1,
            assets,
        }
    }

    /// The names and texts of the map and of the index of one volume.
    pub fn index_files(&self, volume: u64) -> [(&'static str, String); 2] {
        let (names, namespace) = match self.is_interop() {
            true => (["ASSETMAP", "VOLINDEX"], INTEROP_INDEX),
            false => (["ASSETMAP.xml", "VOLINDEX.xml"], SMPTE),
        };
        let mut index = XmlWriter::new("VolumeIndex", &[("xmlns", Some(namespace))]);
        index.leaf("Index", volume);
        [(names[0], self.write()), (names[1], index.finish())]
    }

    fn write(&self) -> String {
        let mut xml = XmlWriter::new("AssetMap", &[("xmlns", Some(&self.namespace))]);
        // The two schemas differ in where Creator stands.
        let creator = |interop| self.creator.as_ref().filter(|_| self.is_interop() == interop);
        xml.leaf("Id", urn(self.id))
            .optional("AnnotationText", self.annotation.as_ref())
            .optional("Creator", creator(false))
            .leaf("VolumeCount", self.volume_count)
            .leaf("IssueDate", self.issued.unwrap_or_default().strftime("%FT%T+00:00"))
            .leaf("Issuer", self.issuer.as_deref().unwrap_or(CREATOR))
            .optional("Creator", creator(true))
            .open("AssetList");
        for asset in &self.assets {
            xml.open("Asset")
                .leaf("Id", urn(asset.id))
                .optional("AnnotationText", asset.annotation.as_ref())
                .optional("PackingList", asset.is_packing_list.then_some("true"))
                .open("ChunkList");
            for chunk in &asset.chunks {
                xml.open("Chunk")
                    .leaf("Path", &chunk.path)
                    .leaf("VolumeIndex", chunk.volume)
                    .optional("Offset", chunk.offset)
                    .optional("Length", chunk.length)
                    .close();
            }
            xml.close().close();
        }
        xml.finish()
    }
}

pub(super) fn read_volume_index(xml: &mut Xml<'_>) -> Result<u64> {
    xml.expect("VolumeIndex")?;
    let mut index = None;
    xml.each("Index", |xml| xml.number().map(|number| index = number))?;
    index.map(|index| index.max(1)).ok_or_else(|| anyhow::anyhow!("it gives no <Index> number"))
}
