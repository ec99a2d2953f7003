//! Why a server did not give what was asked for, in words that say what to do.

use std::{fmt, io};

use http::{HeaderMap, StatusCode};

#[derive(Clone, Debug)]
pub(super) enum Fault {
    /// Another try may go differently.
    Passing(String),
    Gone(String),
    Denied(String),
    Replaced,
    Refused(String),
}

/// A word from a server, which is shown only if it is as plain as a code or a region is. The rest of an
/// error's body is never shown, since it may repeat the request's secrets.
fn plain(word: &str) -> Option<&str> {
    let is_plain = word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte));
    (is_plain && (1..=64).contains(&word.len())).then_some(word)
}

impl Fault {
    /// S3's codes are those of "Error responses" in its API reference.
    pub fn of_answer(status: StatusCode, headers: &HeaderMap, body: &[u8], region: &str) -> Self {
        let body = String::from_utf8_lossy(body);
        let field = |name: &str| plain(body.split_once(&format!("<{name}>"))?.1.split_once('<')?.0);
        let stated = headers.get("x-amz-bucket-region").and_then(|it| plain(it.to_str().ok()?));
        let other_region = stated.or_else(|| field("Region")).filter(|&it| it != region);
        let code = field("Code").unwrap_or_default();
        let said = format!(
            "{} {}",
            status.as_u16(),
            plain(code).or(status.canonical_reason()).unwrap_or_default()
        );
        match (status.as_u16(), code, other_region) {
            (_, "InvalidObjectState", _) => Self::Refused(format!(
                "it is archived ({said}); restore it, as with `aws s3api restore-object`, and try again"
            )),
            (301 | 307 | 400, _, Some(right)) if !region.is_empty() => Self::Refused(format!(
                "the bucket is in the region {right}, not {region}; set AWS_REGION={right}"
            )),
            (_, "PermanentRedirect" | "IllegalLocationConstraintException", _) => {
                Self::Refused(format!(
                    "the bucket is not in the region {region} ({said}); set AWS_REGION to its own"
                ))
            }
            (408 | 429 | 500 | 502..=599, ..) | (_, "RequestTimeout" | "SlowDown", _) => {
                Self::Passing(format!("the server answered {said}"))
            }
            (_, "NoSuchBucket", _) => Self::Gone("there is no such bucket".into()),
            (404 | 410, ..) => Self::Gone(format!("the server does not have it ({said})")),
            (412 | 416, ..) => Self::Replaced,
            (_, "RequestTimeTooSkewed", _) => {
                Self::Denied(format!("access is denied ({said}); set this machine's clock"))
            }
            (401 | 403, ..) | (_, "ExpiredToken" | "InvalidToken", _) => Self::Denied(format!(
                "access is denied ({said}); check the credentials, what they may read, and that they have not expired"
            )),
            _ => Self::Refused(format!("the server answered {said}")),
        }
    }

    /// For a request that got no whole answer.
    pub fn of_transport(error: &(dyn std::error::Error + 'static)) -> Self {
        let causes = std::iter::successors(Some(error), |it| it.source());
        let texts: Vec<_> = causes.map(ToString::to_string).collect();
        let cause = crate::storage::without_secrets(texts.last().map_or("", |it| it));
        let says = |word: &str| texts.iter().any(|text| text.contains(word));
        if says("certificate verify failed") {
            let why = cause.rsplit_once(" (").map_or(&*cause, |it| it.1.trim_end_matches(')'));
            return Self::Refused(format!(
                "the server's certificate is not trusted ({why}); if it is your own, name its authority in SSL_CERT_FILE or AWS_CA_BUNDLE"
            ));
        }
        match says("wrong version number") || says("redirect") {
            true => Self::Refused(format!("the server cannot be talked to: {cause}")),
            false => Self::Passing(format!("the server did not answer in full: {cause}")),
        }
    }

    /// Only what the server says is not there counts as absent.
    pub fn to_io(&self, name: &str) -> io::Error {
        let kind =
            if let Self::Gone(_) = self { io::ErrorKind::NotFound } else { io::ErrorKind::Other };
        io::Error::new(kind, format!("{name}: {self}"))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Passing(text) | Self::Gone(text) | Self::Denied(text) | Self::Refused(text) => {
                text
            }
            Self::Replaced => {
                "it was replaced after it was opened; put the first back, or open it again"
            }
        })
    }
}

impl std::error::Error for Fault {}
