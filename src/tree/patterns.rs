//! Patterns that are lines of a `.gitignore`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

pub(crate) struct Patterns(Gitignore);

impl Patterns {
    /// Also gives a complaint about each pattern that is not valid. Such a pattern matches nothing.
    pub fn new<'a>(patterns: impl IntoIterator<Item = &'a String>) -> (Self, Vec<String>) {
        let (mut builder, mut complaints) = (GitignoreBuilder::new("."), Vec::new());
        for pattern in patterns {
            if let Err(cause) = builder.add_line(None, &escape_braces(pattern)) {
                complaints.push(format!("the ignore pattern \"{pattern}\" is not valid: {cause}"));
            }
        }
        let matcher = builder.build().unwrap_or_else(|cause| {
            complaints.push(format!("the ignore patterns cannot be used: {cause}"));
            Gitignore::empty()
        });
        (Self(matcher), complaints)
    }

    /// Whether they match a path itself.
    pub fn match_entry(&self, path: &[u8], is_folder: bool) -> bool {
        self.0.matched(Path::new(OsStr::from_bytes(path)), is_folder).is_ignore()
    }

    /// Whether they match a path, or a folder that it lies in.
    pub fn cover(&self, path: &[u8], is_folder: bool) -> bool {
        memchr::memchr_iter(b'/', path).any(|slash| self.match_entry(&path[..slash], true))
            || self.match_entry(path, is_folder)
    }
}

/// The matcher reads `{a,b}` as a choice. Git and the reference do not, and list such files.
pub(crate) fn escape_braces(pattern: &str) -> String {
    let (mut escaped, mut after_backslash) = (String::new(), false);
    for character in pattern.chars() {
        if matches!(character, '{' | '}') && !after_backslash {
            escaped.push('\\');
        }
        after_backslash = character == '\\' && !after_backslash;
        escaped.push(character);
    }
    escaped
}
