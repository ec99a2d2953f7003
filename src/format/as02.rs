//! AMWA AS-02 bundles: their manifests, version files and components.

mod audit;
mod bundle;
mod legacy;
mod manifest;
mod simple;
mod version;

pub(crate) use audit::audit;
pub(crate) use bundle::{Bundle, open};
pub(crate) use legacy::{find_legacy, present_legacy};
pub(crate) use simple::build_simple_bundle;
pub(crate) use version::Version;

const MANIFEST: &str = "manifest.xml";
const SHIM: &str = "shim.xml";
const MEDIA: &str = "media";
/// The media folder that legacy bundles share (§7.1).
const LEGACY_MEDIA: &str = "media.dir";
