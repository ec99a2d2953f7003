//! Numbers, identifiers and dates, as real documents spell them.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use uuid::Uuid;

pub(crate) fn parse_number(text: &str) -> Option<u64> {
    text.trim().parse().ok()
}

/// In either case, with or without `urn:uuid:`, braces or hyphens.
pub(crate) fn parse_uuid(text: &str) -> Option<Uuid> {
    Uuid::try_parse(text.trim().rsplit(':').next()?).ok()
}

pub(crate) fn urn(id: Uuid) -> String {
    id.urn().to_string()
}

/// A date that starts with its year, or one in e-mail style. Without a zone it is UTC.
/// Forms such as 01/02/2024 are ambiguous, and are not guessed at.
pub(crate) fn parse_time(text: &str) -> Option<Timestamp> {
    let text = text.trim();
    if let Ok(time) = text.parse() {
        return Some(time);
    }
    if let Ok(time) = jiff::fmt::rfc2822::parse(text) {
        return Some(time.timestamp());
    }
    let (date, time) = text.split_once(['T', ' ']).unwrap_or((text, "00:00"));
    let time: String = time.trim_end_matches("UTC").split_whitespace().collect();
    let tidy = format!("{}T{time}", date.trim_end_matches('Z').replace(['/', '.', ':'], "-"));
    tidy.parse().ok().or_else(|| TimeZone::UTC.to_timestamp(tidy.parse::<DateTime>().ok()?).ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loose_dates_give_the_same_time() {
        for text in [
            "2021-03-04T00:00:00Z",
            " 2021-03-04T01:00:00.000+01:00\n",
            "2021-03-04 00:00:00",
            "2021-03-04 02:00:00 +0200",
            "2021/03/04 00:00:00 UTC",
            "2021-03-04",
            "Thu, 04 Mar 2021 00:00:00 GMT",
        ] {
            assert_eq!(parse_time(text).map(Timestamp::as_second), Some(1_614_816_000), "{text}");
        }
        assert_eq!(parse_time("04/03/2021"), None);
    }
}
