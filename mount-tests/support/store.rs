//! Real servers on loopback, each behind a proxy: rclone's S3, which checks signatures, and nginx.

use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;

use super::proxy::Proxy;
use super::{REELFS, Running, eventually, run, scratch, shell, start, write};

pub const KEY: &str = "REELFSTESTKEY";
pub const SECRET: &str = "a-secret-that-must-never-show";

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

fn wait_for(port: u16) {
    eventually("the server listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
}

/// A command that has nothing of the user's for S3, and that can reach only loopback with it.
pub fn isolated(program: &str, endpoint: u16) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        let text = name.to_string_lossy().to_uppercase();
        if text.starts_with("AWS_") || text.ends_with("_PROXY") {
            command.env_remove(name);
        }
    }
    let endpoint = format!("http://127.0.0.1:{endpoint}");
    command.env("AWS_CONFIG_FILE", "/dev/null").env("AWS_SHARED_CREDENTIALS_FILE", "/dev/null");
    command.env("AWS_ENDPOINT_URL", &endpoint).env("AWS_EC2_METADATA_SERVICE_ENDPOINT", &endpoint);
    command.env("REELFS", REELFS);
    command
}

pub struct Store {
    /// Each folder in it is a bucket.
    pub root: PathBuf,
    pub proxy: Arc<Proxy>,
    _server: Running,
    _dir: TempDir,
}

impl Store {
    pub fn new() -> Self {
        Self::with(None, Duration::ZERO)
    }

    /// Serves `root`, or else a new folder.
    pub fn with(root: Option<&Path>, delay: Duration) -> Self {
        let (dir, port) = (scratch(), free_port());
        let root = root.unwrap_or(dir.path()).to_owned();
        let mut command =
            isolated(concat!(env!("CARGO_MANIFEST_DIR"), "/target/venv/bin/rclone"), port);
        command.args(["serve", "s3", "--read-only", "--dir-cache-time=0s", "--config="]);
        command.arg(format!("--addr=127.0.0.1:{port}")).arg(format!("--auth-key={KEY},{SECRET}"));
        let server = start(command.arg(&root).stderr(Stdio::null()));
        wait_for(port);
        Self { root, proxy: Proxy::start(port, delay, f64::INFINITY), _server: server, _dir: dir }
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = isolated(program, self.proxy.port);
        command.env("AWS_ACCESS_KEY_ID", KEY).env("AWS_SECRET_ACCESS_KEY", SECRET);
        command
    }

    pub fn reelfs(&self, arguments: &[&str]) -> Command {
        let mut command = self.command(REELFS);
        command.args(arguments);
        command
    }
}

pub struct Web {
    pub root: PathBuf,
    /// Before its plain port.
    pub proxy: Arc<Proxy>,
    pub secure_port: u16,
    pub certificate: PathBuf,
    _server: Running,
    _dir: TempDir,
}

impl Web {
    pub fn new() -> Self {
        let (dir, port, secure_port) = (scratch(), free_port(), free_port());
        let script = "cd $1; mkdir www; openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem \
            -subj /CN=test -addext subjectAltName=IP:127.0.0.1";
        run(&mut shell(script, &[&dir.path()])).ok();
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|it| format!("{it}_temp_path tmp;"))
            .concat();
        let settings = format!(
            "daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {temporary} server {{
                listen 127.0.0.1:{port}; listen 127.0.0.1:{secure_port} ssl; root www;
                ssl_certificate cert.pem; ssl_certificate_key key.pem; }} }}"
        );
        let settings = write(dir.path().join("nginx.conf"), settings);
        let mut command = Command::new("/usr/sbin/nginx");
        let server =
            start(command.args(["-e", "/dev/null", "-p"]).arg(dir.path()).arg("-c").arg(settings));
        wait_for(secure_port);
        let [root, certificate] = ["www", "cert.pem"].map(|name| dir.path().join(name));
        let proxy = Proxy::start(port, Duration::ZERO, f64::INFINITY);
        Self { root, proxy, secure_port, certificate, _server: server, _dir: dir }
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}/{path}", self.proxy.port)
    }

    pub fn reelfs(&self, arguments: &[&str]) -> Command {
        let mut command = isolated(REELFS, self.proxy.port);
        command.args(arguments);
        command
    }
}
