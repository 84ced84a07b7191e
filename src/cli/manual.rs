//! `mendfs completions` and `mendfs manual`: what is generated from the command line's definition.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::CommandFactory;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use super::{Cli, Exit, output};
use crate::error::{Error, Result};

/// Print the script that completes mendfs commands in a shell
#[derive(clap::Args)]
#[command(after_help = "Examples:
  source <(mendfs completions bash)
  mendfs completions fish > ~/.config/fish/completions/mendfs.fish")]
pub(super) struct Completions {
    /// The shell to complete for
    shell: clap_complete::Shell,
}

impl Completions {
    pub fn run(self) -> Result<Exit> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "mendfs", &mut script);
        output::write(&String::from_utf8_lossy(&script))?;
        Ok(Exit::Fine)
    }
}

/// Write the man pages into a directory
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs manual ~/.local/share/man/man1")]
pub(super) struct Manual {
    /// Where to put them. It is created if need be
    dir: PathBuf,
}

impl Manual {
    pub fn run(self) -> Result<Exit> {
        std::fs::create_dir_all(&self.dir).map_err(Error::on("create", &self.dir))?;
        let mut top = Cli::command().disable_help_subcommand(true);
        top.build();
        let mut commands = vec![&top];
        while let Some(command) = commands.pop() {
            commands.extend(command.get_subcommands());
            let path = self.dir.join(Man::new(command.clone()).get_filename());
            std::fs::write(&path, page(command)?).map_err(Error::on("write", &path))?;
        }
        Ok(Exit::Fine)
    }
}

/// Each paragraph after the options becomes a section, with its lines kept as they are.
fn page(command: &clap::Command) -> io::Result<Vec<u8>> {
    let mut page = Vec::new();
    let man = Man::new(command.clone().after_help(None::<&str>));
    man.source(concat!("mendfs ", env!("CARGO_PKG_VERSION")))
        .render(&mut page)?;
    let extra = command
        .get_after_help()
        .map(ToString::to_string)
        .unwrap_or_default();
    let mut roff = Roff::new();
    for (title, body) in extra
        .split("\n\n")
        .filter_map(|section| section.split_once(":\n"))
    {
        roff.control("SH", [&*title.to_uppercase()])
            .control("nf", []);
        for line in body.lines() {
            roff.text([roman(line.strip_prefix("  ").unwrap_or(line))]);
        }
        roff.control("fi", []);
    }
    let related = if command.get_name() == "mendfs" {
        "mount.mendfs(8)"
    } else {
        "mendfs(1)"
    };
    roff.control("SH", ["SEE ALSO"]).text([roman(related)]);
    page.write_all(roff.render().as_bytes())?;
    Ok(page)
}
