//! Finds bundles, and shows their versions.

use anyhow::Result;

use super::Version;
use super::audit::audit;
use super::bundle::{self, Bundle};
use super::legacy::{find_legacy, present_legacy};
use super::simple::build_simple_bundle;
use crate::format::opening::{
    Finding, Format, Glimpse, Interest, Leftover, Opener, Options, Showing, Site, View, has_ending,
};
use crate::tree::{NodeId, Nodes, stem};

pub(crate) struct As02;

#[derive(Default)]
struct Bundles {
    bundles: Vec<Bundle>,
    legacy: Vec<Version>,
}

impl Format for As02 {
    fn source(&self) -> Option<&'static str> {
        Some("an AS-02 bundle")
    }

    fn opener(&self, _options: &Options) -> Result<Box<dyn Opener>> {
        Ok(Box::<Bundles>::default())
    }

    fn interest(&self, name: &[u8], _len: u64) -> Interest {
        if has_ending(name, &[".xml"]) { Interest::Stray } else { Interest::None }
    }

    fn recognise(&self, glimpse: &Glimpse<'_>) -> Option<Finding> {
        let is_shim = glimpse.root.as_deref() == Some("Shim");
        is_shim.then(|| Glimpse::stray_index("an AS-02 shim", "its manifest.xml is missing"))
    }
}

impl Opener for Bundles {
    fn find(&mut self, site: &mut Site<'_>, folders: &[NodeId]) {
        let key = site.options.hmac_key.as_ref();
        for bundle in folders.iter().filter_map(|&folder| bundle::open(site.nodes, folder, key)) {
            site.packaged.insert(bundle.root);
            self.bundles.push(bundle);
        }
    }

    fn finish(&mut self, site: &mut Site<'_>) {
        for folder in site.nodes.folders(site.top) {
            let found = find_legacy(site.nodes, &mut site.cache, folder);
            if site.options.view == View::Files
                && !found.iter().any(|(version, _)| site.is_sealed(version.file))
            {
                present_legacy(site.nodes, folder, &found);
            }
            self.legacy.extend(found.into_iter().map(|(version, _)| version));
        }
        for bundle in self.bundles.iter().filter(|_| site.options.audit_bundles) {
            audit(site.nodes, &mut site.cache, bundle);
        }
    }

    fn leftover(&self, _site: &Site<'_>, glimpse: &Glimpse<'_>) -> Option<Leftover> {
        glimpse.part_of_package(&["Manifest"])
    }

    fn show(&mut self, Site { nodes, options, cache, .. }: &mut Site<'_>, showing: &mut Showing) {
        if options.view != View::Versions {
            return;
        }
        let add = |nodes: &mut Nodes, version: &Version, bundle| {
            let name = stem(nodes.name(version.file)).to_vec();
            let simple = build_simple_bundle(nodes, version, bundle);
            nodes.attach(showing.root, &name, simple);
        };
        for bundle in &self.bundles {
            for file in bundle.version_files(nodes) {
                match Version::open(nodes, cache, file) {
                    Ok(version) => add(nodes, &version, Some(bundle)),
                    Err(cause) => Showing::fault(nodes, showing.root, file, &cause),
                }
            }
        }
        self.legacy.iter().for_each(|version| add(nodes, version, None));
    }
}
