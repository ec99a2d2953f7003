//! An HTTP proxy on loopback that delays, slows and spoils answers. The benchmark uses it too.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, RwLock};
use std::time::{Duration, Instant};

pub enum Action {
    Pass,
    /// Passes it on without the headers of these names.
    Without(&'static [&'static str]),
    /// Passes on half of the answer's body.
    Cut,
    /// Closes the connection with no answer.
    Drop,
    Stall,
    /// A status, header lines and a body.
    Answer(u16, String, Vec<u8>),
}

type Rule = Box<dyn Fn(&str) -> Action + Send + Sync>;

pub struct Proxy {
    pub port: u16,
    /// The head of each request so far.
    pub requests: Mutex<Vec<String>>,
    /// Of the bodies that were passed on.
    pub bytes: AtomicU64,
    pub most_at_once: AtomicU64,
    at_once: AtomicU64,
    rule: RwLock<Rule>,
    upstream: u16,
    delay: Duration,
    bytes_a_second: f64,
}

pub fn header<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    let mut fields = head.lines().filter_map(|line| line.split_once(':'));
    fields.find(|it| it.0.eq_ignore_ascii_case(name)).map(|it| it.1.trim())
}

fn read_head(from: &mut impl BufRead) -> io::Result<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        if from.read_line(&mut head)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(head)
}

fn without(head: &str, names: &[&str]) -> String {
    let is_kept =
        |line: &&str| !line.is_empty() && names.iter().all(|name| header(line, name).is_none());
    head.lines().filter(is_kept).flat_map(|line| [line, "\r\n"]).collect()
}

impl Proxy {
    /// The delay is for each request, and the speed for each connection.
    pub fn start(upstream: u16, delay: Duration, bytes_a_second: f64) -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (port, rule) = (
            listener.local_addr().unwrap().port(),
            RwLock::<Rule>::new(Box::new(|_| Action::Pass)),
        );
        let (requests, bytes, most_at_once, at_once) = Default::default();
        let this = Arc::new(Self {
            port,
            requests,
            bytes,
            most_at_once,
            at_once,
            rule,
            upstream,
            delay,
            bytes_a_second,
        });
        let shared = this.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let this = shared.clone();
                std::thread::spawn(move || this.serve(&client));
            }
        });
        this
    }

    /// `rule` is given each request's head.
    pub fn set(&self, rule: impl Fn(&str) -> Action + Send + Sync + 'static) {
        *self.rule.write().unwrap() = Box::new(rule);
    }

    /// The requests and bytes since this was last asked.
    pub fn take(&self) -> (Vec<String>, u64) {
        (std::mem::take(&mut self.requests.lock().unwrap()), self.bytes.swap(0, Ordering::Relaxed))
    }

    fn serve(&self, mut client: &TcpStream) -> io::Result<()> {
        client.set_nodelay(true)?;
        let mut requests = BufReader::new(client);
        loop {
            let head = read_head(&mut requests)?;
            self.requests.lock().unwrap().push(head.clone());
            self.most_at_once
                .fetch_max(self.at_once.fetch_add(1, Ordering::Relaxed) + 1, Ordering::Relaxed);
            std::thread::sleep(self.delay);
            self.at_once.fetch_sub(1, Ordering::Relaxed);
            let action = self.rule.read().unwrap()(&head);
            match action {
                Action::Pass => self.relay(&without(&head, &[]), client, false)?,
                Action::Without(names) => self.relay(&without(&head, names), client, false)?,
                Action::Cut => return self.relay(&without(&head, &[]), client, true),
                Action::Drop => return Ok(()),
                Action::Stall => return requests.read(&mut [0]).map(drop),
                Action::Answer(status, lines, body) => {
                    let head = format!(
                        "HTTP/1.1 {status} X\r\n{lines}Content-Length: {}\r\n\r\n",
                        body.len()
                    );
                    client.write_all(&[head.as_bytes(), &body].concat())?;
                }
            }
        }
    }

    fn relay(&self, request: &str, mut client: &TcpStream, is_cut: bool) -> io::Result<()> {
        let mut server = TcpStream::connect(("127.0.0.1", self.upstream))?;
        server.write_all(
            format!("{}Connection: close\r\n\r\n", without(request, &["connection"])).as_bytes(),
        )?;
        let mut answer = BufReader::with_capacity(256 << 10, server);
        let head = read_head(&mut answer)?;
        client.write_all(format!("{}\r\n", without(&head, &["connection"])).as_bytes())?;
        let stated = header(&head, "content-length").map(|it| it.parse::<u64>().unwrap());
        let len = if is_cut { stated.unwrap_or(400) / 2 } else { u64::MAX };
        let (mut body, started, mut sent) = (answer.take(len), Instant::now(), 0);
        while let bytes @ [_, ..] = body.fill_buf()? {
            let len = bytes.len();
            sent += len;
            let due = Duration::from_secs_f64(sent as f64 / self.bytes_a_second);
            std::thread::sleep(due.saturating_sub(started.elapsed()));
            self.bytes.fetch_add(len as u64, Ordering::Relaxed);
            client.write_all(bytes)?;
            body.consume(len);
        }
        Ok(())
    }
}
