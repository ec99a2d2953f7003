//! Writes XML in which users' text stays text.

use std::fmt::{self, Display, Write};

pub(crate) const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";

fn is_allowed(character: char) -> bool {
    matches!(character, '\t' | '\n' | '\r' | ' '..='\u{fffd}' | '\u{10000}'..)
}

/// Whether XML 1.0 can hold this text unchanged. It has no form for most control characters.
pub(crate) fn is_writable(text: &str) -> bool {
    text.chars().all(is_allowed)
}

/// Text for an element or a double-quoted attribute. What XML cannot hold becomes U+FFFD.
pub(crate) struct Escaped<'a>(pub &'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '"' => f.write_str("&quot;"),
            '\t' | '\n' | '\r' => write!(f, "&#{};", u32::from(character)),
            _ if is_allowed(character) => f.write_char(character),
            _ => f.write_char('\u{fffd}'),
        })
    }
}

/// An indented document, built in memory.
pub(crate) struct XmlWriter {
    text: String,
    open: Vec<&'static str>,
}

/// Attributes without a value are left out.
type Attributes<'a> = &'a [(&'a str, Option<&'a str>)];

impl XmlWriter {
    pub fn new(root: &'static str, attributes: Attributes<'_>) -> Self {
        let mut writer = Self { text: DECLARATION.into(), open: Vec::new() };
        writer.open_with(root, attributes);
        writer
    }

    fn tag(&mut self, name: &str, attributes: Attributes<'_>) {
        self.text += &format!("{}<{name}", "  ".repeat(self.open.len()));
        for (name, value) in attributes {
            self.text.extend(value.map(|value| format!(" {name}=\"{}\"", Escaped(value))));
        }
        self.text.push('>');
    }

    pub fn open(&mut self, name: &'static str) -> &mut Self {
        self.open_with(name, &[])
    }

    pub fn open_with(&mut self, name: &'static str, attributes: Attributes<'_>) -> &mut Self {
        self.tag(name, attributes);
        self.text.push('\n');
        self.open.push(name);
        self
    }

    pub fn close(&mut self) -> &mut Self {
        if let Some(name) = self.open.pop() {
            self.text += &format!("{}</{name}>\n", "  ".repeat(self.open.len()));
        }
        self
    }

    pub fn leaf(&mut self, name: &str, value: impl Display) -> &mut Self {
        self.leaf_with(name, &[], value)
    }

    /// A leaf, if there is a value for it.
    pub fn optional(&mut self, name: &str, value: Option<impl Display>) -> &mut Self {
        match value {
            Some(value) => self.leaf(name, value),
            None => self,
        }
    }

    pub fn leaf_with(
        &mut self,
        name: &str,
        attributes: Attributes<'_>,
        value: impl Display,
    ) -> &mut Self {
        self.tag(name, attributes);
        self.text += &format!("{}</{name}>\n", Escaped(&value.to_string()));
        self
    }

    /// Closes whatever is open.
    pub fn finish(mut self) -> String {
        while !self.open.is_empty() {
            self.close();
        }
        self.text
    }
}
