//! Headless Chromium, driven through its WebDriver server.

use std::fs::{self, File};
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};

use crate::common::{Lab, eventually};

pub struct Browser<'a> {
    lab: &'a Lab,
    driver: Child,
    /// The address of its session.
    session: String,
}

impl<'a> Browser<'a> {
    pub fn start(lab: &'a Lab) -> Self {
        let log = lab.path("driver.log");
        let mut driver = Command::new("chromedriver");
        driver.arg("--port=0").env("TMPDIR", lab.path(""));
        driver.stdin(Stdio::null()).stderr(Stdio::null());
        let mut browser = Self {
            lab,
            driver: driver.stdout(File::create(&log).unwrap()).spawn().unwrap(),
            session: String::new(),
        };
        eventually("the driver listens", || {
            let said = fs::read_to_string(&log).unwrap();
            let port = said.split_once("successfully on port ");
            let port = port.and_then(|(_, rest)| rest.split_once('.'));
            port.inspect(|(port, _)| browser.session = format!("http://127.0.0.1:{port}/session"))
                .is_some()
        });
        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--disable-background-networking",
            "--disable-component-update",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        // Chromium does not start as root with its sandbox.
        flags.extend(
            rustix::process::geteuid()
                .is_root()
                .then_some("--no-sandbox"),
        );
        let wanted = json!({ "goog:chromeOptions": { "args": flags } });
        let session = browser.post("", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.session += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    fn post(&self, path: &str, body: Value) -> Value {
        let mut curl = self.lab.command("curl");
        curl.args(["-sS", "--noproxy", "*", "--fail-with-body", "--data-binary"]);
        let output = (curl.arg(body.to_string()).arg(self.session.clone() + path)).output();
        let output = output.unwrap();
        assert!(output.status.success(), "{body}: {output:?}");
        serde_json::from_slice::<Value>(&output.stdout).unwrap()["value"].take()
    }

    fn devtools(&self, command: &str, parameters: Value) -> Value {
        self.post(
            "/goog/cdp/execute",
            json!({ "cmd": command, "params": parameters }),
        )
    }

    pub fn open(&self, address: &str) {
        self.post("/url", json!({ "url": address }));
    }

    /// `scheme` is "light" or "dark".
    pub fn pose_as(&self, width: u32, scheme: &str) {
        let screen =
            json!({ "width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false });
        self.devtools("Emulation.setDeviceMetricsOverride", screen);
        let features = json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] });
        self.devtools("Emulation.setEmulatedMedia", features);
    }

    /// The value of a JavaScript expression, in which `all` lists the elements that a selector matches.
    pub fn evaluate(&self, expression: &str) -> Value {
        let script =
            format!("const all = (it) => [...document.querySelectorAll(it)]; return {expression}");
        self.post("/execute/sync", json!({ "script": script, "args": [] }))
    }

    pub fn text(&self, selector: &str) -> String {
        let text = self.evaluate(&format!(
            "all({selector:?}).map((it) => it.textContent).join('|')"
        ));
        text.as_str().unwrap().replace('\u{a0}', " ")
    }

    pub fn count(&self, selector: &str) -> u64 {
        self.evaluate(&format!("all({selector:?}).length"))
            .as_u64()
            .unwrap()
    }

    pub fn click(&self, selector: &str) {
        self.evaluate(&format!("all({selector:?})[0].click()"));
    }

    pub fn await_text(&self, selector: &str, wanted: &str) {
        eventually(&format!("{selector} says {wanted:?}"), || {
            self.text(selector).contains(wanted)
        });
    }

    /// Saves a picture of the whole page, if `SCREENSHOTS` names a directory for it.
    pub fn screenshot(&self, name: &str) {
        let Ok(directory) = std::env::var("SCREENSHOTS") else {
            return;
        };
        let mut clip = self.evaluate("({ width: innerWidth, height: document.body.scrollHeight })");
        (clip["x"], clip["y"], clip["scale"]) = (json!(0), json!(0), json!(1));
        let whole = json!({ "clip": clip, "captureBeyondViewport": true });
        let picture = self.devtools("Page.captureScreenshot", whole);
        fs::write(self.lab.path("picture"), picture["data"].as_str().unwrap()).unwrap();
        (self.lab).shell(&format!("base64 -d picture >'{directory}/{name}.png'"));
    }
}

impl Drop for Browser<'_> {
    fn drop(&mut self) {
        let mut curl = self.lab.command("curl");
        drop((curl.args(["-s", "--noproxy", "*", "-X", "DELETE", &self.session])).output());
        drop(self.driver.kill().and_then(|()| self.driver.wait()));
    }
}
