//! The one XML reader: streaming, in any encoding, by local names, and within limits.
//!
//! No DTD is processed. Only XML's own five entities and character references are expanded.

mod decode;
mod values;
mod write;

use std::borrow::Cow;
use std::io::{BufRead, Read};
use std::ops::Range;

use anyhow::{Context, Result, anyhow, bail, ensure};
use quick_xml::events::Event;
use quick_xml::events::attributes::Attributes;
use quick_xml::{Reader, XmlVersion};

use super::same_text;
use crate::storage::Content;
use crate::tree::{NodeId, Nodes};
use decode::Utf8Input;
pub(crate) use values::{parse_number, parse_time, parse_uuid, urn};
pub(crate) use write::{DECLARATION, Escaped, XmlWriter, is_writable};

/// Enough for the file tree of some ten million files.
pub(crate) const LARGEST_DOCUMENT: u64 = 4 << 30;
pub(crate) const DEEPEST: usize = 256;
const LONGEST_VALUE: usize = 1 << 20;
const MOST_NAMESPACES: usize = 1024;

/// A position in a document: just inside the start tag of the current element.
pub(crate) struct Xml<'a> {
    reader: Reader<Utf8Input<'a>>,
    buffer: Vec<u8>,
    /// The current element's start tag, without its angle brackets.
    tag: String,
    /// Where in the tag its local name lies. Any prefix comes before that.
    name: Range<usize>,
    depth: usize,
    /// The current element was `<empty/>`, and its end is yet to be given.
    empty: bool,
    /// The prefixes in scope: the depth that declared each, and its namespace.
    bindings: Vec<(usize, String, String)>,
    root_namespace: String,
    /// Tells the namespaces that are the format's own, besides the root element's.
    is_own: fn(&str) -> bool,
    /// A CR in text is kept, not read as a line end.
    keeps_returns: bool,
}

enum Step {
    Start,
    End,
}

/// What a document gave, and a warning about how it was read.
pub(crate) struct Parsed<T> {
    pub value: T,
    pub warning: Option<&'static str>,
}

impl<T> Parsed<T> {
    /// The value, with any warning reported for `file` in the package at `package`.
    pub fn reported(self, nodes: &mut Nodes, package: NodeId, file: NodeId) -> T {
        if let Some(warning) = self.warning {
            nodes.warn(package, format!("{}: {warning}", nodes.location(file)));
        }
        self.value
    }
}

/// Calls `read` at the root element of the document in `content`.
pub(crate) fn parse<T>(
    content: &Content,
    read: impl FnOnce(&mut Xml<'_>) -> Result<T>,
) -> Result<Parsed<T>> {
    parse_stream(&mut content.reader(), content.len(), read)
}

/// The same for a stream of `len` bytes, of which some may be left unread.
pub(crate) fn parse_stream<T>(
    input: &mut dyn Read,
    len: u64,
    read: impl FnOnce(&mut Xml<'_>) -> Result<T>,
) -> Result<Parsed<T>> {
    ensure!(len > 0, "it is empty");
    ensure!(len <= LARGEST_DOCUMENT, "it is {len} bytes long, and the limit for XML is 4 GiB");
    let mut xml = Xml::open(input, len)?;
    let value = read(&mut xml)?;
    let warning = xml.reader.get_ref().guessed().then_some(
        "it is not valid UTF-8 and declares no other encoding; the stray bytes were read as \
         Windows-1252",
    );
    Ok(Parsed { value, warning })
}

/// The local name of the root element, if the file's first bytes are those of an XML document.
pub(crate) fn root_name(head: &[u8]) -> Option<String> {
    let start = head.iter().find(|byte| !byte.is_ascii_whitespace() && (1..0x80).contains(*byte));
    start.filter(|&&byte| byte == b'<')?;
    Some(Xml::open(&mut &*head, head.len() as u64).ok()?.name().to_owned())
}

/// The same for a file.
pub(crate) fn sniff(content: &Content) -> Option<String> {
    root_name(&content.bytes(0, 16 << 10).ok()?)
}

/// The text of a small file that a person may have saved, in any encoding that XML may have.
pub(crate) fn decode_text(mut bytes: &[u8]) -> Result<String> {
    let (len, mut text) = (bytes.len() as u64, String::new());
    Utf8Input::new(&mut bytes, len)?.read_to_string(&mut text)?;
    Ok(text)
}

/// Gives `emit` a document's text in UTF-8, well formed or not, or else why it has none.
pub(crate) fn transcribe(
    reader: &mut dyn Read,
    emit: &mut dyn FnMut(&str) -> Result<()>,
) -> Result<()> {
    let mut input = match Utf8Input::new(reader, 0) {
        Ok(input) => input,
        Err(cause) => return emit(&format!("({cause:#})")),
    };
    loop {
        input.begin_token();
        let text = match input.fill_buf() {
            Ok([]) => return Ok(()),
            Ok(text) => text,
            Err(cause) => return emit(&format!("({cause})")),
        };
        let len = text.len();
        emit(&String::from_utf8_lossy(text))?;
        input.consume(len);
    }
}

impl<'a> Xml<'a> {
    fn open(input: &'a mut dyn Read, len: u64) -> Result<Self> {
        let mut xml = Self {
            reader: Reader::from_reader(Utf8Input::new(input, len)?),
            buffer: Vec::new(),
            tag: String::new(),
            name: 0..0,
            depth: 0,
            empty: false,
            bindings: Vec::new(),
            root_namespace: String::new(),
            is_own: |_| false,
            keeps_returns: false,
        };
        xml.step(None)?;
        xml.root_namespace = xml.binding(xml.prefix()).map_or("", |(_, uri)| uri).to_owned();
        Ok(xml)
    }

    /// The current element's local name.
    pub fn name(&self) -> &str {
        &self.tag[self.name.clone()]
    }

    /// Fails unless the current element has this name.
    pub fn expect(&self, name: &str) -> Result<()> {
        ensure!(self.name() == name, "its root element is <{}>, not <{name}>", self.name());
        Ok(())
    }

    pub fn root_namespace(&self) -> &str {
        &self.root_namespace
    }

    /// From here on, elements in the namespaces that `is_own` chooses are the format's own too.
    pub fn accept_namespaces(&mut self, is_own: fn(&str) -> bool) {
        self.is_own = is_own;
    }

    fn prefix(&self) -> &str {
        &self.tag[..self.name.start.saturating_sub(1)]
    }

    fn binding(&self, prefix: &str) -> Option<(usize, &str)> {
        let found = self.bindings.iter().rfind(|(_, bound, _)| same_text(bound, prefix));
        found.map(|(depth, _, uri)| (*depth, uri.as_str()))
    }

    /// Whether a prefix is an extension's, whose `Path` or `Hash` is not the format's own.
    fn is_foreign(&self, prefix: &str) -> bool {
        self.binding(prefix).is_some_and(|(depth, uri)| {
            let is_unmarked = prefix.is_empty() && depth == 1 || uri.is_empty();
            !(is_unmarked || uri == self.root_namespace || (self.is_own)(uri))
        })
    }

    /// Calls `each` with the local name and value of each of the format's own attributes.
    pub fn attributes(&self, mut each: impl FnMut(&str, &str)) -> Result<()> {
        for attribute in Attributes::new(&self.tag, self.name.end).with_checks(false) {
            let attribute = attribute.map_err(|error| self.malformed(error))?;
            let (name, prefix) = attribute.key.decompose();
            let prefix = prefix.map(|prefix| prefix.into_inner());
            if prefix.is_some_and(|prefix| prefix == "xmlns" || self.is_foreign(prefix)) {
                continue;
            }
            let value = match attribute.value.bytes().any(|byte| byte == b'&' || byte < b' ') {
                true => attribute.normalized_value(XmlVersion::Implicit1_0),
                false => Ok(Cow::Borrowed(&*attribute.value)),
            };
            each(name.into_inner(), &value.map_err(|error| self.malformed(error))?);
        }
        Ok(())
    }

    /// One attribute's value, trimmed.
    pub fn attribute(&self, wanted: &str) -> Result<Option<String>> {
        let mut found = None;
        self.attributes(|name, value| {
            if name == wanted {
                found = Some(value.trim().to_owned());
            }
        })?;
        Ok(found)
    }

    /// Calls `each` at every child in the document's own namespace, and skips what it leaves.
    pub fn children(&mut self, mut each: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        self.all_children(|xml| if xml.is_foreign(xml.prefix()) { Ok(()) } else { each(xml) })
    }

    /// The same for children in any namespace.
    pub fn all_children(&mut self, mut each: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        let depth = self.depth;
        while self.depth >= depth {
            if let Step::Start = self.step(None)?
                && self.depth == depth + 1
            {
                each(self)?;
            }
        }
        Ok(())
    }

    /// Calls `each` at every child of this name.
    pub fn each(
        &mut self,
        name: &str,
        mut each: impl FnMut(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.children(|xml| if xml.name() == name { each(xml) } else { Ok(()) })
    }

    /// The current element's own text, exactly.
    pub fn exact_text(&mut self) -> Result<String> {
        let (depth, mut text) = (self.depth, String::new());
        while self.depth >= depth {
            self.step((self.depth == depth).then_some(&mut text))?;
        }
        Ok(text)
    }

    /// The same with its line ends as they were written.
    pub fn text_with_returns(&mut self) -> Result<String> {
        self.keeps_returns = true;
        let text = self.exact_text();
        self.keeps_returns = false;
        text
    }

    /// Its text without the white space around it.
    pub fn text(&mut self) -> Result<String> {
        let text = self.exact_text()?;
        Ok(if text.trim().len() == text.len() { text } else { text.trim().to_owned() })
    }

    /// The same, or `None` if there is none.
    pub fn some_text(&mut self) -> Result<Option<String>> {
        Ok(Some(self.text()?).filter(|text| !text.is_empty()))
    }

    /// The text as a number, or `None` if it is none that fits.
    pub fn number(&mut self) -> Result<Option<u64>> {
        Ok(parse_number(&self.exact_text()?))
    }

    fn malformed(&self, cause: impl std::fmt::Display) -> anyhow::Error {
        anyhow!("malformed XML near byte {}: {cause}", self.reader.buffer_position())
    }

    /// Moves to the next start or end tag, adding any text on the way to `text`.
    fn step(&mut self, mut text: Option<&mut String>) -> Result<Step> {
        if std::mem::take(&mut self.empty) {
            return Ok(self.leave());
        }
        loop {
            self.buffer.clear();
            self.reader.get_mut().begin_token();
            let event = match self.reader.read_event_into(&mut self.buffer) {
                Ok(event) => event,
                Err(quick_xml::Error::Io(error)) => bail!("{error}"),
                Err(error) => return Err(self.malformed(error)),
            };
            match (&event, &mut text) {
                (Event::Start(tag) | Event::Empty(tag), _) => {
                    self.tag.clear();
                    self.tag.push_str(tag);
                    let name = tag.name().into_inner();
                    let colon = name.bytes().position(|byte| byte == b':');
                    self.name = colon.map_or(0, |colon| colon + 1)..name.len();
                    self.empty = matches!(event, Event::Empty(_));
                    return self.enter();
                }
                (Event::End(_), _) => return Ok(self.leave()),
                (Event::Eof, _) if self.depth == 0 => bail!("it holds no XML element"),
                (Event::Eof, _) => bail!("it is cut short: it ends inside an element"),
                (Event::Text(part), Some(text)) if self.keeps_returns => text.push_str(part),
                (Event::CData(part), Some(text)) if self.keeps_returns => text.push_str(part),
                (Event::Text(part), Some(text)) => text.push_str(&part.xml10_content()),
                (Event::CData(part), Some(text)) => text.push_str(&part.xml10_content()),
                (Event::GeneralRef(name), Some(text)) => {
                    let reference = format!("&{};", &**name);
                    text.push_str(&quick_xml::escape::unescape(&reference).ok().with_context(
                        || format!("{reference} is not one of XML's own entities; no DTD is read"),
                    )?);
                }
                _ => {}
            }
            let len = text.as_ref().map_or(0, |text| text.len());
            ensure!(len <= LONGEST_VALUE, "it holds a value longer than the limit of 1 MiB");
        }
    }

    fn enter(&mut self) -> Result<Step> {
        self.depth += 1;
        ensure!(self.depth <= DEEPEST, "its elements nest deeper than the limit of {DEEPEST}");
        if self.tag.len() > self.name.end && self.tag.contains("xmlns") {
            for attribute in Attributes::new(&self.tag, self.name.end).with_checks(false) {
                let attribute = attribute.map_err(|error| self.malformed(error))?;
                if let Some(rest) = attribute.key.into_inner().strip_prefix("xmlns")
                    && let Some(prefix) = rest.strip_prefix(':').or(rest.is_empty().then_some(""))
                {
                    self.bindings.push((self.depth, prefix.into(), attribute.value.trim().into()));
                }
            }
            let count = self.bindings.len();
            ensure!(
                count <= MOST_NAMESPACES,
                "it passes the limit of {MOST_NAMESPACES} namespaces"
            );
        }
        Ok(Step::Start)
    }

    fn leave(&mut self) -> Step {
        while self.bindings.pop_if(|(depth, ..)| *depth == self.depth).is_some() {}
        self.depth = self.depth.saturating_sub(1);
        Step::End
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn paths(document: impl Into<Vec<u8>>) -> Result<Vec<String>> {
        let mut found = Vec::new();
        parse(&Content::memory(document), |xml| {
            xml.each("Path", |xml| xml.text().map(|text| found.push(text)))
        })?;
        Ok(found)
    }

    #[test]
    fn markup_variations_give_the_same_value() {
        for document in [
            "<a><Path>é&amp;b</Path></a>",
            "\u{feff}\r\n<?xml version='1.0'?>\r<a>\r<Path>\r\n é&#38;&#x62;\t</Path></a>\0\0",
            "<p:a xmlns:p='urn:a'><p:Path>é<!-- no --><![CDATA[&]]>b<?pi?></p:Path></p:a>",
            "<a xmlns='urn:a' xmlns:x='urn:x'><x:Path>no</x:Path><Path>é&amp;b<x:i>no</x:i></Path></a>",
            "<a><Path xmlns='urn:x'>no</Path><m><Path>no</Path></m><Path>é&amp;b</Path></a>",
            "<!DOCTYPE a SYSTEM 'a.dtd'><a><Other/><Path>é&amp;b</Path></a>",
        ] {
            assert_eq!(paths(document).unwrap(), ["é&b"], "{document}");
        }
    }

    #[test]
    fn every_encoding_gives_the_same_value() {
        let document = |encoding| {
            let filler = "語".repeat(50_000);
            format!("<?xml version='1.0' encoding='{encoding}'?><a>{filler}<Path>語𝄞</Path></a>")
        };
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}{}", document("UTF-16"));
            for bytes in [
                text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                text.chars().flat_map(|it| u32::from(it).to_le_bytes()).collect(),
                text.chars().flat_map(|it| u32::from(it).to_be_bytes()).collect(),
                text.clone().into_bytes(),
            ] {
                assert_eq!(paths(bytes).unwrap(), ["語𝄞"]);
            }
        }
        let japanese = encoding_rs::SHIFT_JIS.encode(&document("Shift_JIS")).0.into_owned();
        assert_eq!(paths(japanese).unwrap(), ["語𝄞"]);
    }

    #[test]
    fn undeclared_code_page_is_read_with_a_warning() {
        let parsed = parse(&Content::memory(*b"<a>caf\xe9</a>"), |xml| xml.text()).unwrap();
        assert_eq!(parsed.value, "café");
        assert!(parsed.warning.unwrap().contains("Windows-1252"));
    }

    #[test]
    fn bad_documents_are_refused_with_the_cause() {
        for (document, cause) in [
            (String::new(), "empty"),
            ("plain text".into(), "no XML element"),
            ("<a><Path>x</Path>".into(), "cut short"),
            ("<a></b>".into(), "malformed"),
            ("<?xml version='1.0' encoding='x-new'?><a/>".into(), "x-new"),
            ("<!DOCTYPE a [<!ENTITY e SYSTEM 'f'>]><a><Path>&e;</Path></a>".into(), "no DTD"),
            ("<a>".repeat(DEEPEST + 1), "limit of 256"),
            (format!("<a><Path>{}</Path></a>", "x&amp;".repeat(600_000)), "limit of 1 MiB"),
            (format!("<a b='{}'/>", "x".repeat(17 << 20)), "limit of 16 MiB"),
        ] {
            let error = format!("{:#}", paths(document).unwrap_err());
            assert!(error.contains(cause), "{error}");
        }
    }
}
