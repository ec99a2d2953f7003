//! Canonical XML 1.0 and 1.1, and Exclusive Canonical XML: the bytes that a signature is of.

use std::collections::BTreeMap;

use anyhow::{Result, bail};

use super::document::{Attribute, Document, Element, Node, split};

/// Prefixes, and their namespaces.
type Bindings<'a> = BTreeMap<&'a str, &'a str>;

#[derive(Default)]
pub(super) struct Method {
    keeps_comments: bool,
    /// If it is exclusive: the prefixes that are declared even where they are not used.
    exclusive_but_for: Option<Vec<String>>,
}

struct Writer<'a> {
    method: &'a Method,
    left_out: Option<&'a Element>,
    text: String,
}

impl Method {
    /// That of a `CanonicalizationMethod` or a `Transform`.
    pub fn named(element: &Element) -> Result<Self> {
        let uri = element.attribute("Algorithm").unwrap_or_default();
        let plain = uri.strip_suffix("WithComments").unwrap_or(uri);
        let exclusive_but_for = match plain.trim_end_matches('#') {
            // These differ only in xml:id and xml:base, which neither a playlist nor a list may have.
            "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"
            | "http://www.w3.org/2006/12/xml-c14n11" => None,
            "http://www.w3.org/2001/10/xml-exc-c14n" => {
                let list = element.elements().find_map(|it| it.attribute("PrefixList"));
                let prefixes = list.unwrap_or_default().split_ascii_whitespace();
                Some(prefixes.take(64).map(|it| it.replace("#default", "")).collect())
            }
            _ => bail!("its transform \"{uri}\" is not supported"),
        };
        Ok(Self { keeps_comments: plain != uri, exclusive_but_for })
    }

    pub fn without_comments(self) -> Self {
        Self { keeps_comments: false, ..self }
    }

    /// The form of a document without one of its elements.
    pub fn document(&self, document: &Document, left_out: &Element) -> String {
        let text = document.before.iter().map(|it| format!("<?{it}?>\n")).collect();
        let mut writer = Writer { method: self, left_out: Some(left_out), text };
        writer.element(&document.root, &[], &Bindings::new(), &Bindings::new());
        writer.text.extend(document.after.iter().map(|it| format!("\n<?{it}?>")));
        writer.text
    }

    /// The form of one element. `ancestors` start with the root.
    pub fn element(&self, ancestors: &[&Element], element: &Element) -> String {
        let declared = ancestors.iter().flat_map(|it| &it.declarations);
        let in_scope = declared.map(|(prefix, uri)| (&**prefix, &**uri)).collect();
        let mut inherited: Vec<_> = ancestors.iter().flat_map(|it| &it.attributes).collect();
        inherited.retain(|it| it.name.starts_with("xml:") && self.exclusive_but_for.is_none());
        let mut writer = Writer { method: self, left_out: None, text: String::new() };
        writer.element(element, &inherited, &in_scope, &Bindings::new());
        writer.text
    }
}

impl Writer<'_> {
    /// `outer` are the bindings in scope around the element, and `written` those of them that the
    /// text so far has in force there.
    fn element<'e>(
        &mut self,
        element: &'e Element,
        inherited: &[&'e Attribute],
        outer: &Bindings<'e>,
        written: &Bindings<'e>,
    ) {
        let (mut in_scope, mut written) = (outer.clone(), written.clone());
        in_scope.extend(element.declarations.iter().map(|(prefix, uri)| (&**prefix, &**uri)));
        let attributes: BTreeMap<_, _> = (inherited.iter().copied().chain(&element.attributes))
            .map(|it| ((&it.namespace, split(&it.name).1), it))
            .collect();
        let is_wanted = |prefix: &str| {
            self.method.exclusive_but_for.as_ref().is_none_or(|listed| {
                split(&element.name).0 == prefix
                    || !prefix.is_empty()
                        && attributes.values().any(|it| split(&it.name).0 == prefix)
                    || listed.iter().any(|it| it == prefix)
            })
        };
        let is_new = |(prefix, uri): &(&&str, &&str)| {
            **prefix != "xml"
                && written.get(**prefix).copied().unwrap_or("") != **uri
                && is_wanted(prefix)
        };
        let new: Vec<_> =
            in_scope.iter().filter(is_new).map(|(&prefix, &uri)| (prefix, uri)).collect();
        self.text.extend(["<", &element.name]);
        for (prefix, uri) in new {
            self.attribute(format!("xmlns:{prefix}").trim_end_matches(':'), uri);
            written.insert(prefix, uri);
        }
        attributes.values().for_each(|it| self.attribute(&it.name, &it.value));
        self.text.push('>');
        for child in &element.children {
            match child {
                Node::Element(child) if self.left_out.is_some_and(|it| std::ptr::eq(it, child)) => {
                }
                Node::Element(child) => self.element(child, &[], &in_scope, &written),
                Node::Text(text) => self.escape(text, "&<>\r"),
                Node::Comment(text) if self.method.keeps_comments => {
                    self.text.extend(["<!--", text, "-->"])
                }
                Node::Comment(_) => {}
                Node::Instruction(text) => self.text.extend(["<?", text, "?>"]),
            }
        }
        self.text.extend(["</", &element.name, ">"]);
    }

    fn attribute(&mut self, name: &str, value: &str) {
        self.text.extend([" ", name, "=\""]);
        self.escape(value, "&<\"\t\n\r");
        self.text.push('"');
    }

    fn escape(&mut self, text: &str, special: &str) {
        for character in text.chars() {
            match character {
                _ if !special.contains(character) => self.text.push(character),
                '&' => self.text += "&amp;",
                '<' => self.text += "&lt;",
                '>' => self.text += "&gt;",
                '"' => self.text += "&quot;",
                _ => self.text += &format!("&#x{:X};", u32::from(character)),
            }
        }
    }
}
