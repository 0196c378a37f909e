"""Dockerfiles that have to give the same image under buildah, and the context that they share."""

import io
import os
import re
import tarfile

from tests.worker.drivers.container.image_building import entry, link, tar_of

# BASE stands for the image that the tests build on.
CASES = {
    "run": r"""
FROM BASE
RUN echo one >/one && \
    # a comment in the middle
    echo two >/two; rm /base/gone; rm -r /base/tree; ln /one /hard; ln -s one /soft; chmod 4711 /two
RUN ["/bin/sh", "-c", "echo $0 \"$1\" >/json", "a", "b  c"]
RUN rm -r /base/emptied && mkdir /base/emptied && mv /base/kept /base/emptied/ && pwd >/where
""",
    "env": r"""
FROM BASE
ENV A=1 B="two words" C=a\ b D='$A' E=
ENV A=2 OLD=$A F=${MISSING:-usual} G=${A:+set} H="\$A \"q\"" I=${FROM_BASE}x
ENV SPACED the rest  of it
ENV PATH=/opt/bin:$PATH
RUN printf '%s\n' "$A" "$B" "$C" "$D" "$OLD" "$F" "$G" "$H" "$SPACED" "$PATH" >/env
""",
    "arg": r"""
ARG TAG=outer
ARG UNSEEN=hidden
FROM BASE
ARG TAG
ARG GIVEN=usual
ARG EMPTY
ARG MADE=${GIVEN}-and-$TAG
ENV KEPT=$MADE
RUN echo "$TAG|$GIVEN|${UNSEEN-unset}|$MADE|$EMPTY" >/args
""",
    "copy-files": r"""
FROM BASE
COPY a.txt /renamed
COPY a.txt b.txt /new/folder/
COPY run.sh /base
COPY ["with space.txt", "/json dest/"]
COPY *.txt /wild/
COPY ?.txt src/ma[h-j]n.py /marks/
COPY empty /empty
""",
    "copy-folders": r"""
FROM BASE
COPY src /app
COPY src/ /base/
COPY src/lib src/deep /merged/
COPY ./src/../src/lib/. /dotted
""",
    "copy-links": r"""
FROM BASE
RUN mkdir /real /into && ln -s /real /through && ln -s ../real /into/lib
COPY a.txt /through/
COPY to-a /followed
COPY links /links
""",
    "chown-chmod": r"""
FROM BASE
COPY --chown=app:staff src /named
COPY --chown=55:66 a.txt /made/on/the/way/
COPY --chown=77 b.txt /same
COPY --chmod=600 a.txt run.sh /private/
COPY --chown=app:apps --chmod=0750 src/lib /base
""",
    "dockerignore": "FROM BASE\nCOPY . /all\n",
    "add": r"""
FROM BASE
ADD pack.tar.gz /gz/
ADD pack.tar.xz /base
ADD a.txt not-really.tar.gz /plain/
ADD --chown=app:apps src /owned
COPY pack.tar.gz /whole/
""",
    "workdir": r"""
FROM BASE
WORKDIR /a
ENV PART=c
WORKDIR b/$PART
COPY a.txt .
COPY b.txt ./sub/
WORKDIR ../d
RUN pwd >here
""",
    "user": r"""
FROM BASE
RUN mkdir -m 1777 /out && mkdir -p /home/app
USER app
RUN id >/out/named && echo $HOME >>/out/named
USER app:staff
RUN echo $(id -u) $(id -g) >/out/group
USER 4321
RUN echo $(id -u) $(id -g) >/out/number
USER 1234:50
COPY a.txt /out/
""",
    "shell": r"""
FROM BASE
SHELL ["/bin/env", "CHOSEN=yes", "/bin/ash", "-ec"]
RUN echo $CHOSEN >/shell
""",
    "entrypoint": 'FROM BASE\nENTRYPOINT ["/bin/echo", "first"]\n',
    "cmd": 'FROM BASE\nCMD ["old"]\nCMD ["a b", "c"]\nENTRYPOINT exec echo "$FROM_BASE"\n',
    "metadata": r"""
from BASE
ENV PORT=8080
label a=1 "b.c"="two words" d=$PORT
EXPOSE 80 53/udp $PORT
STOPSIGNAL SIGQUIT
VOLUME ["/base"]
""",
    "stages": r"""
FROM BASE AS tools
ENV FROM_TOOLS=1
WORKDIR /work
RUN mkdir -p out/sub && echo built >out/sub/file && echo hid >out/.dot && ln -s sub/file out/link
RUN chown -R 5:6 out/sub

FROM BASE AS unused
RUN exit 1

FROM tools AS more
RUN echo more >out/more

FROM BASE
COPY --from=more /work/out /out
COPY --from=0 /work/out/sub/file /by-number
COPY --from=tools --chown=app:apps /work/out/sub/f* /owned/
COPY --from=BASE /base/kept /from-image
""",
    "target": "FROM BASE AS one\nENV A=1\nRUN touch /one\nFROM one AS two\nRUN touch /two\nFROM two\nRUN exit 1\n",
    "heredocs": """
FROM BASE
ENV WHO=world
RUN <<END
echo first >/script
echo $WHO >>/script
END
RUN cat <<END >/expanded && cat <<'RAW' >/raw
hello $WHO
END
hello $WHO
RAW
RUN cat <<-END >/tabs
\t\tindented
\tEND
COPY <<END /inline
just text
END
""",
    "escape": "# escape=`\nFROM BASE\nRUN echo a\\\\b `\n  >/escaped\n",
}
BUILD_ARGS = {"GIVEN": "on the line"}
TARGETS = {"target": "two"}
_IGNORED = "# not these\n*.log\n**/*.pyc\nsecret\n!secret/public*\nsrc/deep/**/drop\n/Dockerfile*\n"


def on(base, text):
    return re.sub(r"\bBASE\b", base, text.lstrip())


def write_context(folder):
    files = {
        **{
            name: name
            for name in ("a.txt", "b.txt", "with space.txt", "not-really.tar.gz", "top.log", "run.sh")
        },
        **{f"src/{name}": name for name in ("main.py", ".hidden", "lib/x.py", "lib/x.pyc", "lib/kept.log")},
        **{
            name: name for name in ("src/deep/er/drop", "src/deep/er/keep", "secret/key", "secret/public.pem")
        },
        "links/file": "file",
        "empty": "",
        ".dockerignore": _IGNORED,
    }
    for name, text in files.items():
        (folder / name).parent.mkdir(0o755, parents=True, exist_ok=True)
        (folder / name).write_text(text)
    (folder / "run.sh").chmod(0o755)
    (folder / "src/lib/x.py").chmod(0o600)
    (folder / "src/void").mkdir(0o700)
    for name, destination in {"to-a": "a.txt", "links/near": "file", "links/far": "/etc/passwd"}.items():
        os.symlink(destination, folder / name)
    inside = [
        entry("top", kind=tarfile.DIRTYPE, mode=0o750),
        entry("top/file", b"packed"),
        link("top/link", "file"),
    ]
    inside[1][0].uid = 9
    for kind in ("gz", "xz"):
        with (
            tarfile.open(fileobj=io.BytesIO(tar_of(*inside))) as plain,
            tarfile.open(folder / f"pack.tar.{kind}", f"w:{kind}") as packed,
        ):
            for member in plain:
                packed.addfile(member, plain.extractfile(member) if member.isreg() else None)
    return folder
