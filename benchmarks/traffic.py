"""Users of a federation who never stop, and who remember what they were told."""

import contextlib
import hashlib
import itertools
import os
import random
import threading
import time
from collections import defaultdict, deque

import requests

from tesela.data import synthetic

PAUSE = 0.4
OF_A_PATIENT = 8  # objects
AS_STORED = {"Accept": "application/dicom"}


def _image(uid, patient):
    uids = {f"{level}InstanceUID": uid for level in ("Study", "Series", "SOP")}
    return synthetic.image(os.urandom(synthetic.SIDE**2), PatientID=patient, **uids)


class Traffic:
    """At each site one stores and one deletes. At the broker, one looks for what they did last."""

    def __init__(self, status, token):
        self._ca, self._token = status["ca_file"], token
        self._broker = status["centre"]["dicomweb"]
        self._sites = {site["name"]: site["dicomweb"] for site in status["sites"]}
        self.acknowledged = {site: [] for site in self._sites}  # UID, and hash of the file
        self.patients = {site: defaultdict(list) for site in self._sites}  # all UIDs that were sent
        self.doomed = set()  # UIDs that somebody has begun to remove
        self.gone, self._just_gone = {}, deque(maxlen=20)  # those that were removed, with the site
        self.refused = self.answers = self.partial = self.deleted = 0
        self.omissions, self.returns = [], set()
        self._numbers, self._ended, self._hurried = itertools.count(1), threading.Event(), 0
        self._woken = threading.Condition()
        works = itertools.product((self._send, self._delete), self._sites)
        self._threads = [threading.Thread(target=work, args=[site]) for work, site in works]
        self._threads.append(threading.Thread(target=self._search))

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._ended.set()
        for thread in self._threads:
            thread.join()

    def hurry(self, seconds):
        """Have all begin now, so that a fault finds them at work."""
        self._hurried = time.monotonic() + seconds
        with self._woken:
            self._woken.notify_all()

    def _goes_on(self, pause, may_hurry=False):
        if not (may_hurry and time.monotonic() < self._hurried):
            with self._woken:
                self._woken.wait(pause)
        return not self._ended.is_set()

    def session(self):
        session = requests.Session()
        session.trust_env, session.verify = False, self._ca
        session.headers["Authorization"] = f"Bearer {self._token}"
        return session

    def _status(self, session, method, site, path, file=None):
        headers = {"Content-Type": "application/dicom"}
        with contextlib.suppress(requests.RequestException):
            url = f"{self._sites[site]}/studies{path}"
            return session.request(method, url, data=file, headers=headers, timeout=60).status_code

    def _send(self, site):
        session = self.session()
        while self._goes_on(PAUSE, may_hurry=True):
            uid = f"2.25.{next(self._numbers)}"
            patient = f"patient-{site}-{len(self.acknowledged[site]) // OF_A_PATIENT:06}"
            self.patients[site][patient].append(uid)
            if self._status(session, "POST", site, "", file := _image(uid, patient)) == 200:
                self.acknowledged[site].append((uid, hashlib.sha256(file).digest()))
            else:
                self.refused += 1
                time.sleep(0.02)

    def _delete(self, site):
        session, chance, uid = self.session(), random.Random(site), None
        while self._goes_on(4 * PAUSE):
            if not uid and (earlier := self.acknowledged[site][:-3]):
                uid = None if (uid := chance.choice(earlier)[0]) in self.doomed else uid
            if uid:
                self.doomed.add(uid)
                if (status := self._status(session, "DELETE", site, f"/{uid}")) in (204, 404):
                    self.deleted += status == 204
                    self.note_gone(site, [uid])
                    uid = None

    def note_gone(self, site, uids):
        self.gone |= dict.fromkeys(uids, site)
        self._just_gone.extend(uids)

    def _search(self):
        session = self.session()
        while not self._ended.wait(PAUSE):
            last = {site: sent[-1][0] for site, sent in self.acknowledged.items() if sent}
            gone = set(self._just_gone.copy())
            try:
                answer = last and self._find(session, [*last.values(), *gone])
            except requests.RequestException:
                continue
            if answer:
                found, missing = answer
                self.answers, self.partial = self.answers + 1, self.partial + bool(missing)
                self.returns |= found & gone
                absent = ((site, uid) for site, uid in last.items() if uid not in found)
                self.omissions += [u for s, u in absent if not (s in missing or u in self.doomed)]

    def _find(self, session, uids):
        asked = {"StudyInstanceUID": ",".join(uids)}
        response = session.get(f"{self._broker}/studies", params=asked, timeout=60)
        response.raise_for_status()
        missing = response.headers.get("Warning", "").partition("missing sites: ")[2].rstrip('"')
        found = {row["0020000D"]["Value"][0] for row in response.json()}
        return found, set(missing.split(", ")) - {""}

    def await_whole_answer(self, seconds=120):
        """Until every site takes an object again, and the broker finds them all."""
        before = {site: len(sent) for site, sent in self.acknowledged.items()}
        session, deadline = self.session(), time.monotonic() + seconds
        while time.monotonic() < deadline:
            if all(len(sent) > before[site] for site, sent in self.acknowledged.items()):
                last = {sent[-1][0] for sent in self.acknowledged.values()}
                with contextlib.suppress(requests.RequestException):
                    if self._find(session, last) == (last, set()):
                        return
            time.sleep(0.1)
        raise TimeoutError(f"the federation has not recovered after {seconds} s")

    def _as_they_are(self, objects):
        """For each site and UID: whether a search finds it, and the answer to a retrieval."""
        session, rest = self.session(), iter(objects)
        while some := list(itertools.islice(rest, 100)):
            found, missing = self._find(session, (uid for _, uid in some))
            assert not missing, missing
            for site, uid in some:
                url = f"{self._sites[site]}/studies/{uid}/series/{uid}/instances/{uid}"
                yield uid, uid in found, session.get(url, headers=AS_STORED, timeout=60)

    def losses(self):
        """What was acknowledged, and is not found or does not come back as it was."""
        sent = ((site, *one) for site, its in self.acknowledged.items() for one in its)
        kept = {uid: (site, digest) for site, uid, digest in sent if uid not in self.doomed}
        return [
            uid
            for uid, is_found, back in self._as_they_are((s, u) for u, (s, _) in kept.items())
            if not (is_found and hashlib.sha256(back.content).digest() == kept[uid][1])
        ]

    def comebacks(self):
        """What was deleted or erased, and was seen since or is there now."""
        now = self._as_they_are((site, uid) for uid, site in self.gone.items())
        return self.returns | {
            u for u, is_found, back in now if is_found or back.status_code != 404
        }

    def is_refused(self, site, patient):
        return self._status(self.session(), "POST", site, "", _image("2.25.0", patient)) == 409
