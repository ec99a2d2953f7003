//! A whole document in memory, with all that its canonical form depends on. `format::xml` is lenient
//! and forgets prefixes and white space, so it cannot serve here.

use anyhow::{Context, Result, bail, ensure};
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use crate::format::xml::DEEPEST;

const XML_NAMESPACE: &str = "http://www.w3.org/XML/1998/namespace";
const MOST_NAMESPACES: usize = 64;
const MOST_NODES: usize = 2_000_000;

pub(super) struct Document {
    /// The processing instructions on either side of the root.
    pub before: Vec<String>,
    pub root: Element,
    pub after: Vec<String>,
}

pub(super) enum Node {
    Element(Element),
    Text(String),
    Comment(String),
    Instruction(String),
}

pub(super) struct Element {
    /// With its prefix.
    pub name: String,
    pub namespace: String,
    /// The prefixes that it declares, with their namespaces. The default one is empty.
    pub declarations: Vec<(String, String)>,
    pub attributes: Vec<Attribute>,
    pub children: Vec<Node>,
}

pub(super) struct Attribute {
    pub name: String,
    pub namespace: String,
    pub value: String,
}

/// A name's prefix, which may be empty, and its local part.
pub(super) fn split(name: &str) -> (&str, &str) {
    name.split_once(':').unwrap_or(("", name))
}

impl Element {
    /// `open` are the elements that it lies in.
    fn new(tag: &BytesStart<'_>, open: &[Self]) -> Result<Self> {
        let (mut declarations, mut plain) = (Vec::<(String, String)>::new(), Vec::new());
        for attribute in tag.attributes().with_checks(false) {
            let attribute = attribute?;
            let value = attribute.normalized_value(XmlVersion::Implicit1_0)?.into_owned();
            match split(attribute.key.into_inner()) {
                ("", "xmlns") => declarations.push((String::new(), value)),
                ("xmlns", prefix) => declarations.push((prefix.into(), value)),
                _ => plain.push((attribute.key.into_inner().to_owned(), value)),
            }
        }
        let in_scope = || open.iter().flat_map(|it| &it.declarations).chain(&declarations);
        ensure!(
            declarations.is_empty() || in_scope().count() <= MOST_NAMESPACES,
            "it passes the limit of {MOST_NAMESPACES} namespaces"
        );
        let namespace =
            |name: &str| match (split(name).0, in_scope().rfind(|it| it.0 == split(name).0)) {
                ("xml", _) => Ok(XML_NAMESPACE.to_owned()),
                (_, Some((_, uri))) => Ok(uri.clone()),
                ("", None) => Ok(String::new()),
                (prefix, None) => bail!("its prefix {prefix} is not declared"),
            };
        let attribute = |(name, value): (String, String)| {
            let namespace = if name.contains(':') { namespace(&name)? } else { String::new() };
            Ok(Attribute { name, namespace, value })
        };
        let attributes = plain.into_iter().map(attribute).collect::<Result<_>>()?;
        let name = tag.name().into_inner().to_owned();
        Ok(Self {
            namespace: namespace(&name)?,
            name,
            declarations,
            attributes,
            children: Vec::new(),
        })
    }

    pub fn local_name(&self) -> &str {
        split(&self.name).1
    }

    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|it| it.name == name).map(|it| &*it.value)
    }

    pub fn elements(&self) -> impl Iterator<Item = &Self> {
        self.children
            .iter()
            .filter_map(|it| if let Node::Element(it) = it { Some(it) } else { None })
    }

    /// Itself, and every element in it.
    pub fn descendants(&self) -> Vec<&Self> {
        let (mut all, mut next) = (vec![self], 0);
        while let Some(&element) = all.get(next) {
            all.extend(element.elements());
            next += 1;
        }
        all
    }

    pub fn text(&self) -> String {
        self.children
            .iter()
            .filter_map(|it| if let Node::Text(it) = it { Some(&**it) } else { None })
            .collect()
    }
}

impl Document {
    pub fn parse(text: &str) -> Result<Self> {
        // XML 1.0 §2.11.
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let mut reader = Reader::from_str(&text);
        reader.config_mut().expand_empty_elements = true;
        let (mut open, mut root) = (Vec::<Element>::new(), None);
        let (mut before, mut after) = (Vec::new(), Vec::new());
        for _ in 0..MOST_NODES {
            let node = match reader.read_event().context("it is not well-formed XML")? {
                Event::Start(tag) | Event::Empty(tag) => {
                    ensure!(open.len() < DEEPEST, "it passes the limit of {DEEPEST} levels");
                    open.push(Element::new(&tag, &open)?);
                    continue;
                }
                Event::End(_) => Node::Element(open.pop().context("it has a stray end tag")?),
                Event::CData(_) | Event::GeneralRef(_) if open.is_empty() => {
                    bail!("it has text besides its root element")
                }
                Event::Text(text) => Node::Text(String::from(&*text)),
                Event::CData(text) => Node::Text(String::from(&*text)),
                Event::GeneralRef(name) => {
                    Node::Text(quick_xml::escape::unescape(&format!("&{};", &*name))?.into())
                }
                Event::Comment(text) => Node::Comment(String::from(&*text)),
                Event::PI(it) => Node::Instruction(match it.content().trim_ascii_start() {
                    "" => it.target().into(),
                    content => format!("{} {content}", it.target()),
                }),
                Event::Decl(_) => continue,
                Event::DocType(_) => bail!("it has a DTD, which is not read"),
                Event::Eof => {
                    let root = root.filter(|_| open.is_empty()).context("it is cut short")?;
                    return Ok(Self { before, root, after });
                }
            };
            match (open.last_mut(), node) {
                (Some(parent), node) => parent.children.push(node),
                (None, Node::Element(element)) if root.is_none() => root = Some(element),
                (None, Node::Instruction(it)) if root.is_none() => before.push(it),
                (None, Node::Instruction(it)) => after.push(it),
                (None, Node::Comment(_)) => {}
                (None, Node::Text(text)) if text.trim_ascii().is_empty() => {}
                (None, _) => bail!("it has something besides its root element"),
            }
        }
        bail!("it passes the limit of {MOST_NODES} nodes")
    }
}
