//! Runs programs, never for longer than a limit.

use std::ffi::OsStr;
use std::io::{Read, Seek};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

pub const REELFS: &str = env!("CARGO_BIN_EXE_reelfs");
/// Far more than anything needs on a loaded machine. It is there to end hangs, not to time things.
pub const LIMIT: Duration = Duration::from_secs(240);

/// Runs `reelfs` with arguments of any string or path type. `; list` appends a list of them.
#[macro_export]
macro_rules! reelfs {
    ($($arguments:tt)*) => { $crate::run!($crate::support::REELFS, $($arguments)*) };
}

/// The same for any program.
#[macro_export]
macro_rules! run {
    ($program:expr $(, $argument:expr)* $(; $list:expr)? $(,)?) => {
        $crate::support::run(std::process::Command::new(&$program)$(.arg(&$argument))*$(.args($list))?)
    };
}

pub struct Ran {
    /// Minus the signal's number, if one ended it.
    pub code: i32,
    pub bytes: Vec<u8>,
    pub out: String,
    pub err: String,
    command: String,
}

/// A child that is killed if the test ends first.
pub struct Running(pub Child);

impl Running {
    pub fn signal(&self, signal: rustix::process::Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.0), signal).unwrap();
    }

    /// Its exit status, or minus the signal that ended it.
    #[track_caller]
    pub fn wait(&mut self) -> i32 {
        use std::os::unix::process::ExitStatusExt;
        let started = Instant::now();
        loop {
            if let Some(status) = self.0.try_wait().unwrap() {
                return status.code().unwrap_or_else(|| -status.signal().unwrap());
            }
            assert!(started.elapsed() < LIMIT, "a program hangs");
            std::thread::sleep(
                (started.elapsed() / 10).clamp(Duration::from_millis(1), Duration::from_millis(50)),
            );
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.try_wait();
    }
}

#[track_caller]
pub fn start(command: &mut Command) -> Running {
    Running(command.spawn().unwrap_or_else(|cause| {
        panic!("{command:?}: {cause}; `make test` installs what is needed")
    }))
}

#[track_caller]
pub fn run(command: &mut Command) -> Ran {
    let mut files = [(); 2].map(|()| tempfile::tempfile().unwrap());
    command
        .stdin(Stdio::null())
        .stdout(files[0].try_clone().unwrap())
        .stderr(files[1].try_clone().unwrap());
    let code = start(command.env_remove("RUST_LOG")).wait();
    let [bytes, err] = files.each_mut().map(|file| {
        let mut bytes = Vec::new();
        file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
        bytes
    });
    let [out, err] = [&bytes, &err].map(|bytes| String::from_utf8_lossy(bytes).into_owned());
    assert!(!err.contains("panicked at"), "{command:?}: {err}");
    Ran { code, bytes, out, err, command: format!("{command:?}") }
}

/// The Python of the project's own environment, which has `ascmhl` and ClairMeta.
pub fn python() -> Command {
    Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("target/venv/bin/python"))
}

/// A command that runs a shell script, with `arguments` as `$1` and so on, and the program as `$REELFS`.
pub fn shell(script: &str, arguments: &[&dyn AsRef<OsStr>]) -> Command {
    let mut command = Command::new("bash");
    command.args(["-ec", script, "bash"]).args(arguments).env("REELFS", REELFS);
    command
}

/// A `reelfs` command that is bound by files' permissions, even if root runs it.
pub fn bound(arguments: &[&Path]) -> Command {
    let is_root = rustix::process::geteuid().is_root();
    let mut command = Command::new(if is_root { "setpriv" } else { REELFS });
    if is_root {
        command.args(["--bounding-set=-dac_override,-dac_read_search", REELFS]);
    }
    command.args(arguments);
    command
}

/// Put before a command in a script that root runs.
pub const AS_NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

/// As `shell`, for root, with mounts and processes of its own that end with it, and a private /dev
/// in which anyone may use FUSE.
pub fn with_own_dev(script: &str, arguments: &[&dyn AsRef<OsStr>]) -> Command {
    let prepare =
        "mount -t tmpfs none /dev; mknod -m 666 /dev/fuse c 10 229; mknod -m 666 /dev/null c 1 3
                   mknod -m 666 /dev/urandom c 1 9";
    let mut command = Command::new("unshare");
    command.args([
        "--mount-proc",
        "--pid",
        "--kill-child",
        "bash",
        "-ec",
        &format!("{prepare}\n{script}"),
        "bash",
    ]);
    command.args(arguments).env("REELFS", REELFS);
    command
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "{}\n{}{}", self.command, self.out, self.err);
        self
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        self.exits(0)
    }

    /// Asserts that either stream has this text.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(
            self.out.contains(text) || self.err.contains(text),
            "no {text:?} from {}\n{}{}",
            self.command,
            self.out,
            self.err
        );
        self
    }

    pub fn json(&self) -> Vec<Value> {
        self.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// Each file's state, from `--json` output.
    pub fn states(&self) -> std::collections::BTreeMap<String, String> {
        let pair =
            |line: &Value| Some((line["path"].as_str()?.into(), line["state"].as_str()?.into()));
        self.json().iter().filter_map(pair).collect()
    }
}

/// Runs reelfs with a file's bytes on a pipe as its standard input.
pub fn through_a_pipe(file: &Path, arguments: &[&dyn AsRef<OsStr>]) -> Ran {
    let front: [&dyn AsRef<OsStr>; 2] = [&file, &REELFS];
    run(&mut shell(r#"file=$1; shift; cat "$file" | "$@""#, &[&front, arguments].concat()))
}
