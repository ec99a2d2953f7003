//! The keys below a prefix, by ListObjectsV2. A listing is whole, or it is a fault.

use std::collections::{BTreeMap, HashMap, HashSet};

use percent_encoding::percent_decode_str;
use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::Event;

use super::fault::Fault;
use super::range::Version;
use super::server::{Server, escape, receive};

const MOST_KEYS: usize = 10_000_000;
const MOST_PAGES: usize = 100_000;
const LARGEST_PAGE: usize = 32 << 20;

pub(super) type Keys = BTreeMap<String, Version>;

struct Page {
    keys: Vec<(String, Version)>,
    /// What asks for the next page, unless this is the last.
    token: Option<String>,
}

/// The text of each child of an element, by its name.
type Fields = HashMap<String, String>;

/// The fields of the result, and those of each of its `Contents`.
fn elements(text: &str) -> Option<(Fields, Vec<Fields>)> {
    let mut reader = Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    let (mut result, mut objects, mut depth) = (Fields::new(), Vec::<Fields>::new(), 0);
    loop {
        match reader.read_event().ok()? {
            Event::Start(start) => match (depth, start.local_name().as_ref()) {
                (0, "ListBucketResult") => depth = 1,
                (0, _) => return None,
                (1, "Contents") => {
                    objects.push(Fields::new());
                    depth = 2;
                }
                (_, name) => {
                    let span = reader.read_to_end(start.name()).ok()?;
                    let value = unescape(text.get(span.start as usize..span.end as usize)?).ok()?;
                    let fields = if depth == 1 { &mut result } else { objects.last_mut()? };
                    fields.insert(name.into(), value.into());
                }
            },
            Event::End(_) if depth == 1 => return Some((result, objects)),
            Event::End(_) => depth -= 1,
            Event::Eof => return None,
            _ => {}
        }
    }
}

impl Page {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let (mut result, objects) =
            elements(std::str::from_utf8(bytes).ok()?.trim_start_matches('\u{feff}'))?;
        // Not every server does as it was asked, and each says whether it did.
        let is_escaped = result.get("EncodingType").is_some_and(|it| it.trim() == "url");
        let entry = |mut fields: Fields| {
            let mut key = fields.remove("Key")?;
            if is_escaped {
                key = percent_decode_str(&key.replace('+', " ")).decode_utf8().ok()?.into();
            }
            let field = |name: &str| fields.get(name).map(|it| it.trim());
            let len = u64::try_from(field("Size")?.parse::<i64>().ok()?).ok()?;
            Some((
                key,
                Version::new(
                    len,
                    field("ETag"),
                    field("LastModified").and_then(|it| it.parse().ok()),
                ),
            ))
        };
        // The keys below a common prefix would be left out.
        (!result.contains_key("CommonPrefixes")).then_some(())?;
        let token = result.remove("NextContinuationToken").filter(|it| !it.is_empty());
        let token = match result.get("IsTruncated")?.trim() {
            "false" => None,
            "true" => Some(token?),
            _ => return None,
        };
        Some(Self { keys: objects.into_iter().map(entry).collect::<Option<_>>()?, token })
    }

    async fn try_get(server: &Server, url: &str) -> Result<Self, Fault> {
        let mut bytes = Vec::new();
        receive(server.get(url, Vec::new()).await?.into_body(), &mut bytes, LARGEST_PAGE).await?;
        Self::parse(&bytes).ok_or_else(|| {
            Fault::Passing("the server's answer is no whole listing of S3 keys".into())
        })
    }
}

pub(super) async fn all(server: &Server, prefix: &str) -> Result<Keys, Fault> {
    let (mut keys, mut tokens, mut from) = (Keys::new(), HashSet::new(), String::new());
    loop {
        let url = format!(
            "{}?{from}encoding-type=url&list-type=2&prefix={}",
            server.bucket_url,
            escape(prefix)
        );
        let mut tries = server.tries();
        let page = loop {
            if let Some(result) = tries.judge(Page::try_get(server, &url).await).await {
                break result?;
            }
        };
        if page.keys.iter().any(|(key, _)| !key.starts_with(prefix)) {
            return Err(Fault::Refused(
                "the server lists keys that are not below the prefix".into(),
            ));
        }
        keys.extend(page.keys);
        let Some(token) = page.token else { return Ok(keys) };
        from = format!("continuation-token={}&", escape(&token));
        if !tokens.insert(token) {
            return Err(Fault::Refused("the server's listing goes round in a circle".into()));
        }
        if keys.len() > MOST_KEYS || tokens.len() > MOST_PAGES {
            return Err(Fault::Refused(format!(
                "it has more keys than the limit of {MOST_KEYS}; give a longer prefix"
            )));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: &str = "<?xml version='1.0'?><ListBucketResult xmlns='x'><Prefix/>\
        <Contents><Key> a+b%2B&amp;/</Key><Owner><ID>1</ID></Owner><ETag>&#34;e&quot;</ETag><Size>7</Size></Contents>\
        <IsTruncated>false</IsTruncated></ListBucketResult>";

    #[test]
    fn keys_are_unescaped_only_if_the_server_says_that_it_escaped_them() {
        let first = |text: &str| Page::parse(text.as_bytes()).unwrap().keys.remove(0);
        let (key, version) = first(PAGE);
        assert_eq!((&*key, version.len, version.tag.as_deref()), (" a+b%2B&/", 7, Some("e")));
        assert_eq!(
            first(&PAGE.replace("<Prefix/>", "<EncodingType>url</EncodingType>")).0,
            " a b+&/"
        );
    }

    #[test]
    fn part_of_a_listing_never_passes_for_all_of_it() {
        assert!((0..PAGE.len()).all(|len| Page::parse(&PAGE.as_bytes()[..len]).is_none()));
        for (from, to) in [
            ("false", "true"),
            ("IsTruncated", "X"),
            ("7", "-7"),
            ("<Prefix/>", "<CommonPrefixes/>"),
        ] {
            assert!(Page::parse(PAGE.replace(from, to).as_bytes()).is_none(), "{to}");
        }
    }
}
