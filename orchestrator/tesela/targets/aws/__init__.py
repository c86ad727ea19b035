"""An EC2 instance for each place. Pulumi makes things; boto3 watches and switches them.

Both are the extra `aws`, and are loaded only once AWS is needed.
"""
