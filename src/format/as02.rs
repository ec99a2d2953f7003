//! AMWA AS-02 bundles: their manifests, version files and components.

mod audit;
mod bundle;
mod legacy;
mod manifest;
mod opener;
mod simple;
mod version;

use bundle::Bundle;
pub(super) use opener::As02;
pub(crate) use version::Version;

const MANIFEST: &str = "manifest.xml";
const SHIM: &str = "shim.xml";
const MEDIA: &str = "media";
/// The media folder that legacy bundles share (§7.1).
const LEGACY_MEDIA: &str = "media.dir";
