"""A real OpenID provider on loopback: Debian's glewlwyd, over TLS, with a CA of its own."""

import base64
import contextlib
import hashlib
import json
import secrets
import shutil
import sqlite3
import subprocess
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import requests
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from harness import eventually, tool
from hospital_ca import HospitalCa
from port_blocks import free_port

PASSWORD = "correct horse"
SCOPES = ("openid", "email", "profile", "offline_access")
_PAGES = Path("/usr/share/glewlwyd/webapp")
_SCHEMA = Path("/usr/share/dbconfig-common/data/glewlwyd/install/sqlite3")
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".json": "application/json",
}
_NOWHERE = "https://127.0.0.1/unused"  # a redirect that is read and never followed


class Provider:
    """`with Provider(folder) as provider`. It has the public client `tesela`, and no user yet.

    Its ID tokens and its userinfo have `email`, `email_verified` and `groups`. Its access tokens
    are JWTs (`typ: at+jwt`), whose `aud` is their scope. A refresh token works once.
    """

    client_id = "tesela"

    def __init__(self, folder, **settings):
        self._program = tool("glewlwyd", "glewlwyd")
        self.folder = folder / f"provider-{(port := free_port())}"
        self.folder.mkdir()
        self._port, self.origin = port, f"https://127.0.0.1:{port}"
        self.issuer = f"{self.origin}/api/oidc"
        self._ca = HospitalCa(self.folder)
        self.ca_file = self._ca.file
        self._settings = self._defaults() | _dashed(settings)

    def __enter__(self):
        self._install()
        self.start()
        try:
            for scope in SCOPES[1:]:
                self.add_scope(scope)
            plugin = {"module": "oidc", "name": "oidc", "display_name": "OpenID Connect"}
            self._admin("POST", "mod/plugin/", plugin | {"parameters": self._settings})
            self.add_client(self.client_id)
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        command = [self._program, "--config-file", self.folder / "glewlwyd.conf"]
        with (log := self.folder / "log").open("ab") as out:
            self._process = subprocess.Popen(command, stdout=out, stderr=out)

        def answers():
            assert self._process.poll() is None, log.read_text()
            with contextlib.suppress(requests.ConnectionError), self.session() as session:
                return session.get(f"{self.origin}/config").ok

        eventually(answers)

    def stop(self):
        self._process.kill()
        self._process.wait()

    def session(self):
        session = requests.Session()
        session.trust_env, session.verify = False, str(self.ca_file)
        return session

    def configure(self, **settings):
        """Such as `access_token_duration=2` or `device_authorization_expiration=1`, in seconds."""
        self._settings |= _dashed(settings)
        plugin = {"module": "oidc", "name": "oidc", "display_name": "OpenID Connect"}
        self._admin("PUT", "mod/plugin/oidc", plugin | {"parameters": self._settings})
        self._admin("PUT", "mod/plugin/oidc/reset")

    def rotate_key(self):
        self.configure(**_signing_key())

    def add_scope(self, name):
        scope = {"name": name, "display_name": name, "description": name, "scheme": {}}
        self._admin("POST", "scope/", scope | {"password_required": True, "password_max_age": 0})

    def add_client(self, client_id, *redirects, secret=None):
        """Or changes it. It is public, unless it has a secret."""
        client = {
            "client_id": client_id,
            "name": client_id,
            "enabled": True,
            "confidential": bool(secret),
            "scope": [],
            "redirect_uri": [*redirects, _NOWHERE],
            "authorization_type": ["code", "refresh_token", "device_authorization"],
        }
        if secret:
            methods = ["client_secret_basic", "client_secret_post"]
            client |= {"password": secret, "token_endpoint_auth_method": methods}
        self._put("client", client_id, client)

    def allow_redirect(self, *addresses):
        self.add_client(self.client_id, *addresses)

    def add_user(self, name, email=None, *, verified=True, groups=()):
        """Or changes them. With `verified=None` there is no such claim."""
        user = {
            "username": name,
            "name": name.title(),
            "email": f"{name}@example.org" if email is None else email,
            "password": PASSWORD,
            "enabled": True,
            "scope": [*SCOPES, "g_profile"],
        }
        user |= {"groups": list(groups)} if groups else {}
        user |= {} if verified is None else {"verified": "yes" if verified else "no"}
        self._put("user", name, user)

    def end_sessions(self, name):
        """Their refresh tokens stop working."""
        with contextlib.closing(sqlite3.connect(self.folder / "db")) as db, db:
            db.execute("UPDATE gpo_refresh_token SET gpor_enabled=0 WHERE gpor_username=?", [name])

    def tokens(self, name, client_id=client_id, scope="openid email", secret=None):
        """By the code flow, with no browser: `access_token`, `id_token` and `refresh_token`."""
        verifier = secrets.token_urlsafe(48)
        challenge = base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest())
        client = {"client_id": client_id, "redirect_uri": _NOWHERE}
        asked = client | {"response_type": "code", "scope": scope, "nonce": secrets.token_hex(8)}
        asked |= {"code_challenge": challenge.rstrip(b"="), "code_challenge_method": "S256"}
        with self._consenting(name, client_id, scope) as session:
            sent = session.get(
                f"{self.issuer}/auth", params=asked | {"g_continue": ""}, allow_redirects=False
            )
            code = dict(parse_qsl(urlsplit(sent.headers["Location"]).query))["code"]
            grant = {"grant_type": "authorization_code", "code": code, "code_verifier": verifier}
            auth = (client_id, secret) if secret else None
            return _ok(session.post(f"{self.issuer}/token", data=client | grant, auth=auth)).json()

    def access_token(self, name, **options):
        return self.tokens(name, **options)["access_token"]

    def approve(self, user_code, name, scope=SCOPES):
        """A device's code, with no browser."""
        with self._consenting(name, self.client_id, " ".join(scope)) as session:
            asked = {"code": user_code, "g_continue": ""}
            sent = session.get(f"{self.issuer}/device", params=asked, allow_redirects=False)
            assert "deviceComplete" in sent.headers["Location"], sent.headers

    def sign_in(self, page, name):
        """On its pages, where `page` is or is going. Their context needs `ignore_https_errors`."""
        page.locator("#username").fill(name)
        page.locator("#password").fill(PASSWORD)
        page.locator("#loginbut").click()
        grant = page.get_by_role("button", name="Grant access")
        proceed = page.get_by_role("button", name="Continue")
        grant.or_(proceed).first.wait_for()
        if not proceed.count():
            for box in page.get_by_role("checkbox").all():
                box.check()
            grant.click()
        proceed.click()

    @contextlib.contextmanager
    def _consenting(self, name, client_id, scope):
        with self.session() as session:
            api = f"{self.origin}/api/auth"
            _ok(session.post(f"{api}/", json={"username": name, "password": PASSWORD}))
            _ok(session.put(f"{api}/grant/{client_id}", json={"scope": scope}))
            yield session

    def _put(self, kind, name, body):
        if self._admin("GET", f"{kind}/{name}", check=False).ok:
            self._admin("PUT", f"{kind}/{name}", body)
        else:
            self._admin("POST", f"{kind}/", body)

    def _admin(self, method, path, body=None, check=True):
        if "_administrator" not in vars(self):
            self._administrator = self.session()
            self._administrator.headers["Connection"] = "close"
            default = {"username": "admin", "password": "password"}
            _ok(self._administrator.post(f"{self.origin}/api/auth/", json=default))
        answer = self._administrator.request(method, f"{self.origin}/api/{path}", json=body)
        return _ok(answer) if check else answer

    def _defaults(self):
        def claim(name, source, **more):
            return {"name": name, "user-property": source, "mandatory": True, "scope": []} | more

        yes_or_no = {"type": "boolean", "boolean-value-true": "yes", "boolean-value-false": "no"}
        return _signing_key() | {
            "iss": self.issuer,
            "jwt-type": "rsa",
            "jwt-key-size": "256",
            "jwks-show": True,
            "access-token-duration": 3600,
            "refresh-token-duration": 86400,
            "refresh-token-one-use": "always",
            "code-duration": 600,
            "auth-type-code-enabled": True,
            "auth-type-refresh-enabled": True,
            "auth-type-device-enabled": True,
            "device-authorization-expiration": 600,
            "device-authorization-interval": 1,
            "pkce-allowed": True,
            "introspection-revocation-allowed": True,
            "introspection-revocation-allow-target-client": True,
            "pkce-required-public-client": True,
            "subject-type": "public",
            "allowed-scope": list(SCOPES),
            "name-claim": "mandatory",
            "email-claim": "mandatory",
            "claims": [
                claim("email_verified", "verified", **yes_or_no),
                claim("groups", "groups", type="string"),
            ],
        }

    def _install(self):
        pages = self.folder / "pages"
        # Debian's config.json is a folder, where the pages expect the file that is in it.
        skipped = shutil.ignore_patterns("config.json", "*.map", "admin.js", "profile.js")
        shutil.copytree(_PAGES, pages, ignore=skipped)
        shutil.copy(_PAGES / "config.json" / "config.json", pages)
        with contextlib.closing(sqlite3.connect(self.folder / "db")) as db, db:
            db.executescript(f"BEGIN; {_SCHEMA.read_text()}; COMMIT;")
            db.execute("UPDATE g_scope SET gs_password_required=1, gs_password_max_age=0")
            kept = {"read": True, "write": True}
            properties = {"verified": kept, "groups": kept | {"multiple": True}}
            users = {"use-glewlwyd-connection": True, "data-format": properties}
            users["pbkdf2-iterations"] = 1000
            db.execute("UPDATE g_user_module_instance SET gumi_parameters=?", [json.dumps(users)])
        certificate = self._ca.issue("provider", "ecdsa", "serverAuth")
        settings = {
            "port": self._port,
            "bind_address": "127.0.0.1",
            "external_url": self.origin,
            "login_url": "login.html",
            "api_prefix": "api",
            "static_files_path": f"{pages}/",
            "log_mode": "console",
            "log_level": "DEBUG",
            "cookie_secure": 1,
            "session_key": f"PROVIDER_{self._port}",
            "session_expiration": 86400,
            "admin_scope": "g_admin",
            "profile_scope": "g_profile",
            "user_module_path": "/usr/lib/glewlwyd/user",
            "client_module_path": "/usr/lib/glewlwyd/client",
            "user_auth_scheme_module_path": "/usr/lib/glewlwyd/scheme",
            "plugin_module_path": "/usr/lib/glewlwyd/plugin",
            "use_secure_connection": True,
            "secure_connection_key_file": certificate["key_file"],
            "secure_connection_pem_file": certificate["certificate_file"],
            "hash_algorithm": "SHA512",
        }
        lines = [f"{key}={json.dumps(value)}" for key, value in settings.items()]
        lines.append(f'database={{type="sqlite3"; path="{self.folder / "db"}";}};')
        types = (f'{{extension="{end}"; mime_type="{kind}";}}' for end, kind in _TYPES.items())
        lines.append(f"static_files_mime_types=({','.join(types)})")
        (self.folder / "glewlwyd.conf").write_text("\n".join(lines) + "\n")


def _dashed(settings):
    return {key.replace("_", "-"): value for key, value in settings.items()}


def _signing_key():
    key, pem = rsa.generate_private_key(65537, 2048), serialization.Encoding.PEM
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    public = key.public_key().public_bytes(pem, serialization.PublicFormat.SubjectPublicKeyInfo)
    return {"key": private.decode(), "cert": public.decode()}


def _ok(answer):
    assert answer.ok, f"{answer.url}: {answer.status_code} {answer.text}"
    return answer
