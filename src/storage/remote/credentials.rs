//! Where S3 is and who is asking, from the environment and the profiles of the AWS tools.

use std::collections::HashMap;
use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use object_store::aws::{AmazonS3Builder, AwsCredential, AwsCredentialProvider};
use object_store::{RetryConfig, StaticCredentialProvider};

use super::signing::Crypto;
use crate::storage::Login;

const LARGEST_FILE: u64 = 1 << 20;

pub(super) struct Account {
    /// `None` signs nothing.
    pub credentials: Option<AwsCredentialProvider>,
    pub region: String,
    pub endpoint: Option<String>,
    pub authorities: Option<PathBuf>,
}

/// Settings by name. One that is indented below another is `outer.inner`.
type Profile = HashMap<String, String>;

fn variable(names: &[&str]) -> Option<String> {
    names.iter().find_map(|name| std::env::var(name).ok().filter(|value| !value.is_empty()))
}

/// The settings of the sections that have one of these `titles`, if there is any such.
fn section(text: &str, titles: &[&str]) -> Option<Profile> {
    let (mut found, mut is_inside, mut outer) = (None::<Profile>, false, None::<(usize, String)>);
    for line in text.trim_start_matches('\u{feff}').split(['\n', '\r']) {
        let indent = line.len() - line.trim_start().len();
        if let Some((title, _)) = line.trim().strip_prefix('[').and_then(|it| it.split_once(']')) {
            let title = title.split_whitespace().collect::<Vec<_>>().join(" ");
            (is_inside, outer) = (titles.contains(&&*title), None);
            found = found.or_else(|| is_inside.then(Profile::new));
        } else if let Some((name, value)) = line.trim().split_once('=')
            && !name.starts_with(['#', ';'])
            && let Some(profile) = found.as_mut().filter(|_| is_inside)
        {
            let (mut name, value) = (name.trim().to_lowercase(), value.trim());
            match &outer {
                Some((depth, outer)) if indent > *depth => name = format!("{outer}.{name}"),
                _ => outer = value.is_empty().then(|| (indent, name.clone())),
            }
            profile.extend((!value.is_empty()).then(|| (name, value.into())));
        }
    }
    found
}

fn read_file(variable_name: &str, usual: &str) -> Result<String> {
    let in_home = || Some(std::env::home_dir()?.join(".aws").join(usual));
    let path = variable(&[variable_name]).map(PathBuf::from).or_else(in_home);
    let Some(path) = path.filter(|path| path.exists()) else { return Ok(String::new()) };
    let mut bytes = Vec::new();
    let read =
        std::fs::File::open(&path).and_then(|it| it.take(LARGEST_FILE + 1).read_to_end(&mut bytes));
    read.with_context(|| path.display().to_string())?;
    ensure!(
        bytes.len() as u64 <= LARGEST_FILE,
        "{}: it is over the limit of 1 MiB",
        path.display()
    );
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    Ok(text.into())
}

/// A profile that is asked for by name must exist.
fn profile(wanted: Option<&str>) -> Result<Profile> {
    let (name, config) = (wanted.unwrap_or("default"), read_file("AWS_CONFIG_FILE", "config")?);
    let settings = section(&config, &[&format!("profile {name}"), name]);
    let keys = section(&read_file("AWS_SHARED_CREDENTIALS_FILE", "credentials")?, &[name]);
    ensure!(
        wanted.is_none() || settings.is_some() || keys.is_some(),
        "there is no AWS profile called {name}"
    );
    let mut profile: Profile = settings.into_iter().chain(keys).flatten().collect();
    let services =
        profile.get("services").and_then(|it| section(&config, &[&format!("services {it}")]));
    profile.extend(services.into_iter().flatten());
    Ok(profile)
}

fn keys(find: impl Fn(&str) -> Option<String>) -> Result<Option<AwsCredential>> {
    let names = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];
    let values = names.map(find);
    for (name, value) in names.iter().zip(&values) {
        let is_plain =
            value.iter().flat_map(|it| it.bytes()).all(|it| it == b' ' || it.is_ascii_graphic());
        ensure!(is_plain, "{name} holds a character that no key has");
    }
    match values {
        [Some(key_id), Some(secret_key), token] => {
            Ok(Some(AwsCredential { key_id, secret_key, token }))
        }
        [None, None, _] => Ok(None),
        _ => bail!("only one of {} and {} is set", names[0], names[1]),
    }
}

/// This is the one way to the metadata service. It is asked at the first request.
fn instance_role(bucket: &str) -> Result<AwsCredentialProvider> {
    let retry = RetryConfig { max_retries: 2, ..RetryConfig::default() };
    let mut builder = AmazonS3Builder::new().with_bucket_name(bucket).with_retry(retry);
    if let Some(endpoint) =
        variable(&["AWS_EC2_METADATA_SERVICE_ENDPOINT", "AWS_METADATA_ENDPOINT"])
    {
        builder = builder.with_metadata_endpoint(endpoint.trim_end_matches('/'));
    }
    Ok(builder.with_crypto_provider(Arc::new(Crypto)).build()?.credentials().clone())
}

impl Account {
    pub fn find(bucket: &str, login: &Login) -> Result<Self> {
        let given = if let Login::Profile(name) = login { Some(name.clone()) } else { None };
        let profile = profile(
            given.or_else(|| variable(&["AWS_PROFILE", "AWS_DEFAULT_PROFILE"])).as_deref(),
        )?;
        let setting = |variables: &[&str], names: &[&str]| {
            variable(variables)
                .or_else(|| names.iter().find_map(|name| profile.get(*name).cloned()))
        };
        let credentials = match login {
            Login::Anonymous => None,
            Login::InstanceRole => Some(instance_role(bucket)?),
            Login::Keys | Login::Profile(_) => {
                let mut found = keys(|name| variable(&[name]).filter(|_| *login == Login::Keys))?;
                if found.is_none() {
                    found = keys(|name| profile.get(&name.to_lowercase()).cloned())
                        .context("in the AWS profile")?;
                }
                Some(Arc::new(StaticCredentialProvider::new(found.context(
                    "there are no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or use a \
                     profile with static keys, --anonymous for a public bucket, or --instance-role",
                )?)) as _)
            }
        };
        let region = setting(&["AWS_REGION", "AWS_DEFAULT_REGION"], &["region"])
            .unwrap_or("us-east-1".into());
        ensure!(
            region.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)),
            "{region:?} is not the name of a region"
        );
        let variables = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];
        let endpoint = setting(&variables, &["s3.endpoint_url", "endpoint_url"]);
        let authorities = setting(&["AWS_CA_BUNDLE"], &["ca_bundle"]).map(PathBuf::from);
        Ok(Self { credentials, region, endpoint, authorities })
    }
}

/// For a web server, which has no profile.
pub(super) fn authorities() -> Option<PathBuf> {
    variable(&["AWS_CA_BUNDLE"]).map(PathBuf::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn profile_is_read_as_the_aws_tools_write_it() {
        let text = "\u{feff}[profile  a] # x\r\n# region = no\r\ns3 =\r\n  region = inner\r\nRegion=eu=1\r\n[b]\r\nz = 1";
        let expected = [("s3.region", "inner"), ("region", "eu=1")];
        assert_eq!(
            section(text, &["profile a"]),
            Some(expected.map(|(a, b)| (a.into(), b.into())).into())
        );
        assert_eq!(section(text, &["a"]), None);
    }
}
