//! Ignore patterns (§5.6.1.2 and appendix C), which are lines of a `.gitignore`.

use std::collections::HashSet;

use super::FOLDER;
use crate::tree::{Patterns, escape_braces};

/// As the reference tool writes them.
pub(crate) const DEFAULT_PATTERNS: [&str; 3] = [".DS_Store", "ascmhl", "ascmhl/"];

pub(crate) struct IgnoreList(Patterns);

impl IgnoreList {
    /// Also gives a complaint about each pattern that is not valid. Such a pattern matches nothing.
    pub fn new<'a>(patterns: impl IntoIterator<Item = &'a String>) -> (Self, Vec<String>) {
        // The default ones are matched by name, which is quicker.
        let own = patterns.into_iter().filter(|it| !DEFAULT_PATTERNS.contains(&it.as_str()));
        let (patterns, complaints) = Patterns::new(own);
        (Self(patterns), complaints)
    }

    /// Whether a path in the scope is ignored. Nothing in an ignored folder can be included again.
    pub fn ignores(&self, path: &[u8], is_folder: bool) -> bool {
        memchr::memchr_iter(b'/', path).any(|slash| self.matches(&path[..slash], true))
            || self.matches(path, is_folder)
    }

    /// The same for a path whose folder is not ignored. No pattern undoes the default ones.
    pub(super) fn matches(&self, path: &[u8], is_folder: bool) -> bool {
        let name = &path[memchr::memrchr(b'/', path).map_or(0, |slash| slash + 1)..];
        name == b".DS_Store" || name == FOLDER.as_bytes() || self.0.match_entry(path, is_folder)
    }
}

/// The patterns in order, each only where it first occurs, as a manifest records them.
pub(crate) fn distinct(patterns: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut seen = HashSet::new();
    patterns.into_iter().filter(|pattern| seen.insert(pattern.clone())).collect()
}

/// What a pattern of the history nested at `folder` becomes outside it.
pub(crate) fn pass_up(pattern: &str, folder: &str) -> String {
    let (negation, body) = pattern.strip_prefix('!').map_or(("", pattern), |body| ("!", body));
    let escape = |it: char| "\\*?[]".contains(it).then_some('\\').into_iter().chain([it]);
    let folder: String = folder.chars().flat_map(escape).collect();
    let lead = if folder.starts_with(['!', '#']) { "/" } else { "" };
    match body.trim_end_matches('/').contains('/') {
        _ if folder.is_empty() => pattern.into(),
        true => format!("{negation}{lead}{folder}/{}", body.trim_start_matches('/')),
        false => format!("{negation}{lead}{folder}/**/{body}"),
    }
}

/// What a pattern becomes in the history nested at `folder`, if it can match anything there.
pub(crate) fn pass_down(pattern: &str, folder: &str) -> Option<String> {
    let (negation, body) = pattern.strip_prefix('!').map_or(("", pattern), |body| ("!", body));
    if !body.trim_end_matches('/').contains('/') {
        return Some(pattern.into());
    }
    let mut rest = body.trim_start_matches('/');
    for name in folder.split('/') {
        if rest.starts_with("**") {
            break;
        }
        let (first, after) = rest.split_once('/').filter(|(_, after)| !after.is_empty())?;
        globset::Glob::new(&escape_braces(first))
            .ok()
            .filter(|glob| glob.compile_matcher().is_match(name))?;
        rest = after;
    }
    Some(format!("{negation}{}{rest}", if rest.starts_with("**/") { "" } else { "/" }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_are_relative_to_the_scope_and_cannot_undo_the_defaults() {
        let patterns =
            ["/skip.txt", "tmp/", "*.bak", "!keep.bak", "!tmp/x", "!ascmhl"].map(String::from);
        let list = IgnoreList::new(&patterns).0;
        for path in ["skip.txt", "d/tmp/x", "tmp/x", "d/a.bak", "d/ascmhl/x.mhl", "d/.DS_Store"] {
            assert!(list.ignores(path.as_bytes(), false), "{path}");
        }
        for path in ["d/skip.txt", "tmp", "keep.bak", "ascmhl.txt"] {
            assert!(!list.ignores(path.as_bytes(), false), "{path}");
        }
    }

    #[test]
    fn anchored_pattern_is_rebased_for_a_nested_history() {
        for (pattern, nested) in [
            ("*.tmp", Some("*.tmp")),
            ("**/x/y", Some("**/x/y")),
            ("/skip.txt", None),
            ("B001/skip.txt", None),
            ("A*/proxy/", Some("/proxy/")),
            ("!/A001/a/b", Some("!/a/b")),
        ] {
            assert_eq!(pass_down(pattern, "A001").as_deref(), nested, "{pattern}");
        }
    }
}
