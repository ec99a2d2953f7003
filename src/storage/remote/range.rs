//! Ranged requests for one version of one object (RFC 9110 §13 and §14).
//!
//! The server is asked to refuse any other version, but is not relied on to: each answer must itself
//! name the version, the range and the length that were expected.

use std::ops::Range;
use std::sync::Arc;

use http::header::{CONTENT_LENGTH, CONTENT_RANGE, ETAG, IF_MATCH, LAST_MODIFIED, RANGE};
use http::{HeaderName, StatusCode};
use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimeParser;
use object_store::client::HttpResponse;

use super::fault::Fault;
use super::server::{Server, escape, header, receive};

/// A body that was cut after so much is asked for from there on, as a new request.
const HEADWAY: usize = 64 << 10;

pub(super) struct Target {
    pub server: Arc<Server>,
    /// It may hold secrets.
    pub url: String,
    pub name: String,
}

#[derive(Clone, Debug)]
pub(super) struct Version {
    pub len: u64,
    /// Its ETag, without the quotation marks, which listings and answers do not both have.
    pub tag: Option<Box<str>>,
    /// A weak ETag can be compared, but not sent in If-Match.
    pub is_weak: bool,
    pub modified: Option<Timestamp>,
}

impl Version {
    pub fn new(len: u64, tag: Option<&str>, modified: Option<Timestamp>) -> Self {
        let is_weak = tag.is_some_and(|it| it.starts_with("W/"));
        let tag =
            tag.map(|it| it.trim_start_matches("W/").trim_matches('"')).filter(|it| !it.is_empty());
        Self { len, tag: tag.map(Into::into), is_weak, modified }
    }

    /// Whether what a server says now shows it to be this same version.
    pub fn is(&self, now: &Self) -> bool {
        let second = |it: &Self| it.modified.map(Timestamp::as_second);
        self.len == now.len
            && match (&self.tag, &now.tag) {
                (Some(own), Some(other)) => own == other,
                (Some(_), None) if self.modified.is_none() => false,
                _ => self.modified.is_none() || second(self) == second(now),
            }
    }
}

/// The range that an answer holds, and the version that it is of.
fn describe(response: &HttpResponse) -> Result<(Range<u64>, Version), Fault> {
    let field = |name: HeaderName| header(response.headers(), &name);
    let partial = || {
        let (range, len) = field(CONTENT_RANGE)?.strip_prefix("bytes ")?.split_once('/')?;
        let (first, last) = range.split_once('-')?;
        Some((first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?, len.parse().ok()?))
    };
    let whole = || field(CONTENT_LENGTH)?.parse().ok().map(|len| (0..len, len));
    // rclone, for one, gives a range with the status 200.
    let is_whole = response.status() == StatusCode::OK && field(CONTENT_RANGE).is_none();
    let found = if is_whole { whole() } else { partial() };
    let is_sound = |(range, len): &(Range<u64>, u64)| range.end <= *len && *len <= i64::MAX as u64;
    let (range, len) = found.filter(is_sound).ok_or_else(no_ranges)?;
    let modified =
        field(LAST_MODIFIED).and_then(|it| DateTimeParser::new().parse_timestamp(it).ok());
    Ok((range, Version::new(len, field(ETAG), modified)))
}

fn no_ranges() -> Fault {
    Fault::Refused("the server ignores Range requests, so it cannot be read in parts; download it, or pipe it into `reelfs verify -`".into())
}

impl Target {
    pub fn of_key(server: &Arc<Server>, key: &str) -> Self {
        // Every library and proxy on the way would take `.` and `..` out of a path.
        let slash = if key.split('/').any(|it| it == "." || it == "..") { "%2F" } else { "/" };
        let path = key.split('/').map(escape).collect::<Vec<_>>().join(slash);
        let (url, name) =
            (format!("{}/{path}", server.bucket_url), format!("s3://{}/{key}", server.bucket));
        Self { server: server.clone(), url, name }
    }

    /// The version that is there now, with up to `len` of its first bytes. A presigned address allows no HEAD.
    pub async fn probe(&self, len: u64) -> Result<(Version, Vec<u8>), Fault> {
        let mut tries = self.server.tries();
        loop {
            if let Some(result) = tries.judge(self.try_probe(len).await).await {
                return result;
            }
        }
    }

    async fn try_probe(&self, len: u64) -> Result<(Version, Vec<u8>), Fault> {
        let response =
            match self.server.get(&self.url, vec![(RANGE, format!("bytes=0-{}", len - 1))]).await {
                // An empty object has no first byte.
                Err(Fault::Replaced) => self.server.get(&self.url, Vec::new()).await?,
                response => response?,
            };
        let ((range, version), mut bytes) = (describe(&response)?, Vec::new());
        if range != (0..version.len.min(len)) {
            return Err(no_ranges());
        }
        receive_all(response, &mut bytes, range.end as usize).await?;
        Ok((version, bytes))
    }

    pub async fn fetch(&self, version: &Version, range: Range<u64>) -> Result<Vec<u8>, Fault> {
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        let mut tries = self.server.tries();
        loop {
            let had = bytes.len();
            let result =
                self.try_fetch(version, range.start + had as u64..range.end, &mut bytes).await;
            let is_passing = matches!(result, Err(Fault::Passing(_)));
            if is_passing && bytes.len() as u64 == range.end - range.start {
                // Its end never came, so what it had sent so far is not believed.
                bytes.truncate(had);
            } else if is_passing && bytes.len() >= had + HEADWAY {
                tries = self.server.tries();
            }
            if let Some(result) = tries.judge(result).await {
                return result.map(|()| bytes);
            }
        }
    }

    async fn try_fetch(
        &self,
        version: &Version,
        range: Range<u64>,
        bytes: &mut Vec<u8>,
    ) -> Result<(), Fault> {
        let mut headers = vec![(RANGE, format!("bytes={}-{}", range.start, range.end - 1))];
        let tag = version.tag.as_ref().filter(|_| !version.is_weak);
        headers.extend(tag.map(|tag| (IF_MATCH, format!("\"{tag}\""))));
        let response = self.server.get(&self.url, headers).await?;
        match describe(&response)? {
            (_, now) if !version.is(&now) => Err(Fault::Replaced),
            (given, _) if given != range => Err(no_ranges()),
            _ => {
                receive_all(response, bytes, bytes.len() + (range.end - range.start) as usize).await
            }
        }
    }
}

/// Receives until there are just `len` bytes.
async fn receive_all(response: HttpResponse, bytes: &mut Vec<u8>, len: usize) -> Result<(), Fault> {
    receive(response.into_body(), bytes, len).await?;
    (bytes.len() == len)
        .then_some(())
        .ok_or_else(|| Fault::Passing("the server's answer was cut short".into()))
}
