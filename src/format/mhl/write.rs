//! Writes a manifest, in the element order of the ASC's schema.

use super::{Action, FolderHash, Manifest, Record};
use crate::format::xml::{XmlWriter, parse_time};

/// A date copied from another manifest must still be an `xs:dateTime`.
fn valid_date(date: Option<&String>) -> Option<String> {
    let (text, time) = date.and_then(|text| Some((text, parse_time(text)?)))?;
    let has_form = |at: usize, byte| text.as_bytes().get(at) == Some(&byte);
    let valid = has_form(10, b'T')
        && has_form(16, b':')
        && (text.ends_with('Z') || has_form(text.len() - 3, b':'));
    Some(if valid { text.clone() } else { time.strftime("%FT%T+00:00").to_string() })
}

impl Manifest {
    pub fn write(&self) -> String {
        let mut xml = XmlWriter::new(
            "hashlist",
            &[("version", Some("2.0")), ("xmlns", Some("urn:ASC:MHL:v2.0"))],
        );
        let creator = &self.creator;
        xml.open("creatorinfo")
            .leaf("creationdate", &creator.date)
            .leaf("hostname", &creator.host)
            .leaf_with("tool", &[("version", creator.tool_version.as_deref())], &creator.tool);
        for author in &creator.authors {
            let (email, phone, role) =
                (author.email.as_deref(), author.phone.as_deref(), author.role.as_deref());
            xml.leaf_with(
                "author",
                &[("email", email), ("phone", phone), ("role", role)],
                &author.name,
            );
        }
        xml.optional("location", creator.location.as_ref())
            .optional("comment", creator.comment.as_ref())
            .close();

        xml.open("processinfo").leaf("process", &self.process);
        if !self.root_hashes.is_empty() {
            self.write_folder_hashes(xml.open("roothash"), &self.root_hashes);
            xml.close();
        }
        xml.open("ignore");
        for pattern in &self.ignore {
            xml.leaf("pattern", pattern);
        }
        xml.close().close();

        if !self.records.is_empty() {
            xml.open("hashes");
            self.records.iter().for_each(|record| self.write_record(&mut xml, record));
            xml.close();
        }
        if !self.references.is_empty() {
            xml.open("references");
            for reference in &self.references {
                xml.open("hashlistreference")
                    .leaf("path", &reference.path)
                    .optional("c4", reference.c4.as_ref())
                    .close();
            }
        }
        xml.finish()
    }

    fn write_record(&self, xml: &mut XmlWriter, record: &Record) {
        let size = record.size.map(|size| size.to_string());
        let (created, modified) =
            (valid_date(record.created.as_ref()), valid_date(record.modified.as_ref()));
        let attributes = [
            ("size", size.as_deref()),
            ("creationdate", created.as_deref()),
            ("lastmodificationdate", modified.as_deref()),
        ];
        xml.open(if record.is_folder { "directoryhash" } else { "hash" });
        xml.leaf_with("path", &attributes, &record.path);
        if record.is_folder {
            self.write_folder_hashes(xml, &record.folder_hashes);
        }
        let mut hashes: Vec<_> = record.hashes.iter().collect();
        hashes.sort_by_key(|hash| hash.digest.algorithm());
        for hash in hashes {
            let date = valid_date(hash.date.as_ref());
            let attributes =
                [("action", hash.action.map(Action::name)), ("hashdate", date.as_deref())];
            xml.leaf_with(hash.digest.algorithm().name(), &attributes, hash.digest);
        }
        xml.optional("previousPath", record.previous_path.as_ref()).close();
    }

    fn write_folder_hashes(&self, xml: &mut XmlWriter, hashes: &[FolderHash]) {
        let contents: Vec<_> = hashes.iter().map(|hash| hash.content).collect();
        let structures = hashes.iter().filter_map(|hash| hash.structure).collect();
        for (element, mut digests) in [("content", contents), ("structure", structures)] {
            digests.sort();
            xml.open(element);
            for digest in digests {
                xml.leaf_with(
                    digest.algorithm().name(),
                    &[("hashdate", Some(&self.creator.date))],
                    digest,
                );
            }
            xml.close();
        }
    }
}
