//! Sends requests to one bucket or web server, and tries them again while that may help.

use std::hash::{BuildHasher, RandomState};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use base64::Engine;
use futures_util::StreamExt;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue};
use object_store::aws::{AwsAuthorizer, AwsCredentialProvider};
use object_store::client::{HttpClient, HttpRequestBody, HttpResponse, HttpResponseBody};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use reqwest::{Certificate, Url, redirect};
use tokio::runtime::Runtime;

use super::credentials::{self, Account};
use super::fault::Fault;
use super::signing::Crypto;
use crate::storage::{Login, traffic};

const TRIES: u32 = 10;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_SILENCE: Duration = Duration::from_secs(15);
/// No new try starts after so long.
const PATIENCE: Duration = Duration::from_secs(40);
/// A server that only trickles is cut off after so long.
const LONGEST_TRY: Duration = Duration::from_secs(600);
/// After so many requests in a row have been given up, each gets only two tries, until one succeeds.
const DOWN_AFTER: u32 = 8;
const LONGEST_ERROR: usize = 16 << 10;
/// All but what Signature Version 4 leaves as it is.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub(super) static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.worker_threads(crate::parallel::default_jobs()).thread_name("fetch").enable_all();
    builder.build().expect("no thread could be started")
});

pub(super) fn block_on<T>(work: impl Future<Output = T>) -> T {
    RUNTIME.block_on(work)
}

pub(super) fn escape(text: &str) -> String {
    utf8_percent_encode(text, ESCAPED).to_string()
}

pub(super) struct Server {
    client: HttpClient,
    proof: Proof,
    /// All three are empty for a web server.
    pub bucket: String,
    pub bucket_url: String,
    region: String,
    given_up: AtomicU32,
}

/// How a request shows who sends it.
enum Proof {
    None,
    Password(HeaderValue),
    Signature(AwsCredentialProvider),
}

fn client(authorities: Option<PathBuf>, redirects: redirect::Policy) -> Result<HttpClient> {
    // Each part needs a connection of its own, which HTTP/2 would not give it. A referrer would pass a
    // presigned query on.
    let mut builder = reqwest::Client::builder().http1_only().referer(false).redirect(redirects);
    builder = builder.user_agent(concat!("reelfs/", env!("CARGO_PKG_VERSION")));
    builder =
        builder.connect_timeout(LONGEST_SILENCE).read_timeout(LONGEST_SILENCE).timeout(LONGEST_TRY);
    if let Some(path) = authorities {
        let read = || anyhow::Ok(Certificate::from_pem_bundle(&std::fs::read(&path)?)?);
        builder = builder
            .tls_certs_merge(read().with_context(|| format!("AWS_CA_BUNDLE: {}", path.display()))?);
    }
    Ok(HttpClient::new(builder.build()?))
}

impl Server {
    pub fn of_bucket(bucket: &str, login: &Login) -> Result<Arc<Self>> {
        let is_name =
            bucket.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
        ensure!(
            is_name && bucket.starts_with(char::is_alphanumeric),
            "expected s3://BUCKET/KEY-OR-PREFIX"
        );
        let Account { credentials, region, endpoint, authorities } = Account::find(bucket, login)?;
        let bucket_url = match endpoint {
            Some(endpoint) => {
                let is_web = |url: &Url| {
                    url.scheme().starts_with("http")
                        && url.query().is_none()
                        && !url.authority().contains('@')
                };
                let url = Url::parse(&endpoint).ok().filter(is_web);
                let url =
                    url.context("the endpoint must be an address such as https://s3.example.com")?;
                format!("{}/{bucket}", url.as_str().trim_end_matches('/'))
            }
            // Amazon's certificates cover only one more label.
            None if bucket.contains(['.', '_']) => {
                format!("https://s3.{region}.amazonaws.com/{bucket}")
            }
            None => format!("https://{bucket}.s3.{region}.amazonaws.com"),
        };
        // A session's token would follow a redirection to any host.
        let client = client(authorities, redirect::Policy::none())?;
        let proof = credentials.map_or(Proof::None, Proof::Signature);
        Ok(Arc::new(Self {
            client,
            proof,
            bucket: bucket.into(),
            bucket_url,
            region,
            given_up: 0.into(),
        }))
    }

    /// Also gives the address to ask for.
    pub fn on_the_web(address: &str) -> Result<(Arc<Self>, String)> {
        let mut url = Url::parse(address).context("it is not a web address")?;
        let mut proof = Proof::None;
        if url.authority().contains('@') {
            let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
            let pair = base64::engine::general_purpose::STANDARD
                .encode(Vec::from_iter(percent_decode_str(&pair)));
            proof = Proof::Password(format!("Basic {pair}").try_into()?);
            let _ = (url.set_username(""), url.set_password(None));
        }
        url.set_fragment(None);
        let is_secure = url.scheme() == "https";
        let redirects = redirect::Policy::custom(move |attempt| match attempt.previous().len() {
            _ if is_secure && attempt.url().scheme() != "https" => {
                attempt.error("it redirects to plain HTTP")
            }
            ..=10 => attempt.follow(),
            _ => attempt.error("it redirects more than 10 times"),
        });
        let (bucket, bucket_url, region, given_up) = Default::default();
        let client = client(credentials::authorities(), redirects)?;
        Ok((Arc::new(Self { client, proof, bucket, bucket_url, region, given_up }), url.into()))
    }

    /// One try of a GET. Any answer but a success is a fault.
    pub async fn get(
        &self,
        url: &str,
        headers: Vec<(HeaderName, String)>,
    ) -> Result<HttpResponse, Fault> {
        let unfit = |_| Fault::Refused("it cannot be put in a request".into());
        let request = headers
            .into_iter()
            .fold(http::Request::get(url), |it, (name, value)| it.header(name, value));
        let mut request = request.body(HttpRequestBody::empty()).map_err(unfit)?;
        match &self.proof {
            Proof::None => {}
            Proof::Password(value) => {
                drop(request.headers_mut().insert(AUTHORIZATION, value.clone()))
            }
            Proof::Signature(provider) => {
                let failed = |cause| {
                    Fault::Refused(format!("the instance's role gives no credentials: {cause}"))
                };
                let credential = provider.get_credential().await.map_err(failed)?;
                let authorizer =
                    AwsAuthorizer::new(&credential, "s3", &self.region).with_crypto(&Crypto);
                authorizer
                    .try_authorize(&mut request, None)
                    .map_err(|it| Fault::Refused(it.to_string()))?;
            }
        }
        traffic::REQUESTS.fetch_add(1, Ordering::Relaxed);
        let response = self.client.execute(request).await.map_err(|it| Fault::of_transport(&it))?;
        if response.status().is_success() {
            return Ok(response);
        }
        let ((head, body), mut text) = (response.into_parts(), Vec::new());
        // The status says enough by itself.
        let _ = receive(body, &mut text, LONGEST_ERROR).await;
        Err(Fault::of_answer(head.status, &head.headers, &text, &self.region))
    }

    pub fn tries(&self) -> Tries<'_> {
        Tries { server: self, failed: 0, started: Instant::now() }
    }
}

/// Adds a body to `bytes`, which are not to grow past `most`. What came before a fault is kept.
pub(super) async fn receive(
    body: HttpResponseBody,
    bytes: &mut Vec<u8>,
    most: usize,
) -> Result<(), Fault> {
    let mut body = body.bytes_stream();
    while let Some(piece) = body.next().await {
        let piece = piece.map_err(|it| Fault::of_transport(&it))?;
        traffic::BYTES.fetch_add(piece.len() as u64, Ordering::Relaxed);
        if bytes.len() + piece.len() > most {
            return Err(Fault::Refused(format!(
                "the server sent more than the {most} bytes that were expected"
            )));
        }
        bytes.extend_from_slice(&piece);
    }
    Ok(())
}

pub(super) fn header<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

/// The tries of one request.
pub(super) struct Tries<'a> {
    server: &'a Server,
    failed: u32,
    started: Instant,
}

impl Tries<'_> {
    /// Gives what is to come of a try, or else `None` once it is time for another.
    pub async fn judge<T>(&mut self, result: Result<T, Fault>) -> Option<Result<T, Fault>> {
        let given_up = &self.server.given_up;
        let Err(Fault::Passing(why)) = result else {
            given_up.store(0, Ordering::Relaxed);
            return Some(result);
        };
        self.failed += 1;
        let most = if given_up.load(Ordering::Relaxed) >= DOWN_AFTER { 2 } else { TRIES };
        if self.failed >= most || self.failed > 1 && self.started.elapsed() > PATIENCE {
            given_up.fetch_add(1, Ordering::Relaxed);
            return Some(Err(Fault::Passing(format!("{why}, on each of {} tries", self.failed))));
        }
        log::debug!("trying again: {why}");
        // Requests that failed together must not come back together.
        let share = 0.5 + (RandomState::new().hash_one(()) % 512) as f64 / 1024.0;
        tokio::time::sleep(
            (FIRST_PAUSE * (1 << (self.failed - 1))).min(LONGEST_PAUSE).mul_f64(share),
        )
        .await;
        None
    }
}
