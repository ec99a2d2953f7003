//! The XML that makes packages of MXF files: AS-02 manifests, and a DCP's playlists and lists.

use std::path::{Path, PathBuf};

use base64::Engine;
use sha2::Digest;

use super::{Coding, Kind, TrackFile, uuid};

const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";
const DATE: &str = "2020-01-02T03:04:05+00:00";

fn save(folder: &Path, path: &str, bytes: impl AsRef<[u8]>) {
    let path = folder.join(path);
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(path, bytes).unwrap();
}

/// A file of a bundle or a DCP.
#[derive(Clone)]
pub struct Member {
    pub number: u32,
    pub path: String,
    pub bytes: Vec<u8>,
    /// Its role in a bundle, or its type in a packing list.
    pub kind: &'static str,
    /// In a bundle: the type, scope and value of its MIC.
    pub mic: (&'static str, &'static str, String),
}

impl Member {
    pub fn new(number: u32, path: &str, kind: &'static str, bytes: impl Into<Vec<u8>>) -> Self {
        let bytes = bytes.into();
        let mic = ("md5", "entire_file", hex::encode(md5::Md5::digest(&bytes)));
        Self { number, path: path.into(), bytes, kind, mic }
    }

    pub fn component(path: &str, file: &TrackFile) -> Self {
        let mic = ("md5", "essence_only", hex::encode(md5::Md5::digest(file.essence())));
        Self { mic, ..Self::new(file.number, path, "essencecomponent", file.bytes()) }
    }

    pub fn asset(path: &str, file: &TrackFile) -> Self {
        Self::new(file.number, path, "application/mxf", file.bytes())
    }

    fn sha1(&self) -> String {
        base64::engine::general_purpose::STANDARD.encode(sha1::Sha1::digest(&self.bytes))
    }
}

/// Writes an AS-02 bundle of these files, with a shim and a manifest.
pub fn bundle(folder: impl AsRef<Path>, members: &[Member]) -> PathBuf {
    let shim = format!(
        "{DECLARATION}<Shim xmlns=\"http://www.amwa.tv/as-02/1.0/shim\">
  <ShimName>Sample</ShimName>
  <ShimID>http://example.org/shim</ShimID>
</Shim>\n"
    );
    let mut entries = String::new();
    for member in members.iter().chain([&Member::new(0xa502, "shim.xml", "shim", shim)]) {
        let Member { number, path, bytes, kind: role, mic: (kind, scope, value) } = member;
        save(folder.as_ref(), path, bytes);
        entries += &format!(
            "    <File>
      <FileID>{}</FileID>
      <Role>{role}</Role>
      <Size>{}</Size>
      <Path>{path}</Path>
      <MIC type=\"{kind}\" scope=\"{scope}\">{value}</MIC>
    </File>\n",
            uuid(*number),
            bytes.len()
        );
    }
    let manifest = format!(
        "{DECLARATION}<Manifest xmlns=\"http://www.amwa.tv/as-02/1.0/manifest\">
  <BundleName>Sample bundle</BundleName>
  <BundleID>{}</BundleID>
  <Creator>reelfs samples</Creator>
  <CreationDate>{DATE}</CreationDate>
  <FileList>
{entries}    <File>
      <FileID>{}</FileID>
      <Role>folder</Role>
      <Size>0</Size>
      <Path>media</Path>
    </File>
  </FileList>
</Manifest>\n",
        uuid(0xa500),
        uuid(0xa501)
    );
    save(folder.as_ref(), "manifest.xml", manifest);
    folder.as_ref().into()
}

/// A track file in a reel, with its entry point and duration.
pub type Use<'a> = (&'a TrackFile, u64, u64);

fn reel_asset(&(file, entry, duration): &Use<'_>) -> String {
    let (numerator, denominator) = file.rate;
    let picture = |eyes: u32| {
        format!(
            "\n          <FrameRate>{} {denominator}</FrameRate>\
             \n          <ScreenAspectRatio>64 36</ScreenAspectRatio>",
            numerator * eyes
        )
    };
    let (name, namespace, own) = match (&file.coding, file.kind()) {
        (Coding::Stereoscopic, _) => (
            "s:MainStereoscopicPicture",
            " xmlns:s=\"http://www.smpte-ra.org/schemas/429-10/2008/Main-Stereo-Picture-CPL\"",
            picture(2),
        ),
        (_, Kind::Picture) => ("MainPicture", "", picture(1)),
        (_, Kind::Sound) => ("MainSound", "", String::new()),
        (_, Kind::Data) => ("MainSubtitle", "", String::new()),
    };
    format!(
        "        <{name}{namespace}>
          <Id>{}</Id>
          <EditRate>{numerator} {denominator}</EditRate>
          <IntrinsicDuration>{}</IntrinsicDuration>
          <EntryPoint>{entry}</EntryPoint>
          <Duration>{duration}</Duration>
          <Hash>{}</Hash>{own}
        </{name}>\n",
        uuid(file.number),
        file.duration(),
        Member::asset("", file).sha1()
    )
}

/// A SMPTE composition playlist, as the asset `cpl.xml`.
pub fn playlist(number: u32, title: &str, reels: &[&[Use<'_>]]) -> Member {
    let reel = |(nth, uses): (u32, &&[Use<'_>])| {
        format!(
            "    <Reel>\n      <Id>{}</Id>\n      <AssetList>\n{}      </AssetList>\n    </Reel>\n",
            uuid(number << 16 | nth),
            uses.iter().map(reel_asset).collect::<String>()
        )
    };
    let text = format!(
        "{DECLARATION}<CompositionPlaylist xmlns=\"http://www.smpte-ra.org/schemas/429-7/2006/CPL\">
  <Id>{}</Id>
  <AnnotationText>{title}</AnnotationText>
  <IssueDate>{DATE}</IssueDate>
  <ContentTitleText>{title}</ContentTitleText>
  <ContentKind>test</ContentKind>
  <ContentVersion>
    <Id>{}</Id>
    <LabelText>{title}</LabelText>
  </ContentVersion>
  <RatingList/>
  <ReelList>
{}  </ReelList>
</CompositionPlaylist>\n",
        uuid(number),
        uuid(number << 16),
        (1..).zip(reels).map(reel).collect::<String>()
    );
    Member::new(number, "cpl.xml", "text/xml", text)
}

/// Writes a SMPTE DCP on one volume. The identifiers of its lists follow from its first asset's.
pub fn volume(folder: impl AsRef<Path>, assets: &[Member]) -> PathBuf {
    const MAP: &str = "http://www.smpte-ra.org/schemas/429-9/2007/AM";
    let (folder, list_number) = (folder.as_ref(), assets[0].number | 1 << 30);
    let issued = format!("<IssueDate>{DATE}</IssueDate>\n  <Issuer>reelfs samples</Issuer>");
    let listing = |asset: &Member| {
        format!(
            "    <Asset>
      <Id>{}</Id>
      <Hash>{}</Hash>
      <Size>{}</Size>
      <Type>{}</Type>
      <OriginalFileName>{}</OriginalFileName>
    </Asset>\n",
            uuid(asset.number),
            asset.sha1(),
            asset.bytes.len(),
            asset.kind,
            asset.path
        )
    };
    let list = format!(
        "{DECLARATION}<PackingList xmlns=\"http://www.smpte-ra.org/schemas/429-8/2007/PKL\">
  <Id>{}</Id>
  {issued}
  <Creator>reelfs samples</Creator>
  <AssetList>\n{}  </AssetList>
</PackingList>\n",
        uuid(list_number),
        assets.iter().map(listing).collect::<String>()
    );
    let mut entries = String::new();
    for asset in [&Member::new(list_number, "pkl.xml", "", list)].into_iter().chain(assets) {
        save(folder, &asset.path, &asset.bytes);
        let flag = if entries.is_empty() { "\n      <PackingList>true</PackingList>" } else { "" };
        entries += &format!(
            "    <Asset>
      <Id>{}</Id>{flag}
      <ChunkList>
        <Chunk>
          <Path>{}</Path>
          <VolumeIndex>1</VolumeIndex>
          <Offset>0</Offset>
          <Length>{}</Length>
        </Chunk>
      </ChunkList>
    </Asset>\n",
            uuid(asset.number),
            asset.path,
            asset.bytes.len()
        );
    }
    let map = format!(
        "{DECLARATION}<AssetMap xmlns=\"{MAP}\">
  <Id>{}</Id>
  <Creator>reelfs samples</Creator>
  <VolumeCount>1</VolumeCount>
  {issued}
  <AssetList>\n{entries}  </AssetList>
</AssetMap>\n",
        uuid(assets[0].number | 1 << 29)
    );
    save(folder, "ASSETMAP.xml", map);
    let index = format!("<VolumeIndex xmlns=\"{MAP}\">\n  <Index>1</Index>\n</VolumeIndex>\n");
    save(folder, "VOLINDEX.xml", [DECLARATION, &index].concat());
    folder.into()
}
