//! Packages and compositions in words. It reads the JSON forms, which a live mount gives too.

use serde_json::Value;

use super::output::count;

pub(super) const NO_TRUST: &str = "A valid signature shows that a file is as it was signed. It implies no trust in the signer: anyone can make a certificate.";

pub(super) fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// Such as `DCP "Title" in folder`. `path` is `.` or empty for the root.
pub(super) fn package(format: &str, name: Option<&str>, path: &str) -> String {
    let kind = match format {
        "axf" => "AXF object",
        "dcp" => "DCP",
        "imf" => "IMF package",
        "as02" => "AS-02 bundle",
        "ascmhl" => "ASC MHL history",
        "mhl" => "MHL 1.x manifest",
        "bagit" => "BagIt bag",
        "checksums" => "Checksum list",
        other => other,
    };
    let name = name.map(|name| format!(" \"{name}\"")).unwrap_or_default();
    let place = if matches!(path, "" | ".") { String::new() } else { format!(" in {path}") };
    format!("{kind}{name}{place}")
}

/// A line for a composition, and then one for each reel that lacks something.
pub(super) fn composition(it: &Value) -> (String, Vec<String>) {
    let title = it["title"].as_str().unwrap_or(text(&it["id"]));
    let length = it["frames"].as_u64().map_or("of unknown length".into(), |frames| {
        let rate = text(&it["edit_rate"]).trim_end_matches("/1");
        format!("{} ({} at {rate})", text(&it["length"]), count(frames, "frame"))
    });
    let encryption = if it["encrypted"] == true { "encrypted" } else { "not encrypted" };
    let signature = match (text(&it["signature"]), it["signer"].as_str()) {
        ("unsigned", _) => "unsigned".into(),
        (state, Some(signer)) => format!("signature {state}, by {signer}"),
        (state, None) => format!("signature {state}"),
    };
    let needs = it["needs"].as_array().map_or(&[][..], Vec::as_slice);
    let same = |a: &Value, b: &Value| (&a["reel"], &a["mapped"]) == (&b["reel"], &b["mapped"]);
    let lines = needs.chunk_by(same).map(|reel| {
        const NAMED: usize = 8;
        let tracks = reel
            .iter()
            .take(NAMED)
            .map(|it| format!("{} ({})", text(&it["track"]), text(&it["id"])));
        let tracks =
            tracks.chain((reel.len() > NAMED).then(|| format!("and {} more", reel.len() - NAMED)));
        let what = if reel[0]["mapped"] == true { "lacks" } else { "needs from another package:" };
        format!("reel {} {what} {}", reel[0]["reel"], tracks.collect::<Vec<_>>().join(", "))
    });
    let state = if needs.is_empty() { "complete" } else { "not complete" };
    (format!("\"{title}\": {state}; {length}; {encryption}; {signature}"), lines.collect())
}
